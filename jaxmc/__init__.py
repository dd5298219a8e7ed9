"""Millimetre-wave MIMO channel estimation from few pilots.

The names in `__all__` and `jaxmc.sionna` are public. All else is private.
"""

import lazy_loader

# __init__.pyi lists the names. Each is imported at first use, so programs load only what they need.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# `from jaxmc import *` must not hide the package sionna.
__all__.remove("sionna")
