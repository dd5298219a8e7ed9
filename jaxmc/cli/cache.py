"""Mending the cache of compiled programs."""

import contextlib
import glob
import re
from pathlib import Path

UNREADABLE = r"Error reading persistent compilation cache entry for '([^']+)'"


def heal(warning: str) -> bool:
    """If JAX warns of a damaged entry, delete it, and say whether that worked.

    JAX goes on to compile the program, but stores it only where there is no entry. The warning
    names only the function, so its sound entries go too.
    """
    if not (found := re.match(UNREADABLE, warning)):
        return False
    import jax

    folder = Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
    healed = False
    for entry in folder.glob(f"{glob.escape(found[1])}-*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()
            healed = True
    return healed
