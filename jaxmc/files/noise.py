"""The noise variance, from the caller or from a file."""

import re

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.files import selection
from jaxmc.files.axes import squeezed
from jaxmc.files.errors import FileError, size_text
from jaxmc.files.layout import Matrices
from jaxmc.files.variables import Contents
from jaxmc.link.checks import broadcasts

OPTION = "--noise-var (noise_var=)"
VARIANCE = re.compile(r"n_?var|noise_?(var|variance|power|pow|pwr|est)|var_?noise|sigma2_?n(oise)?")


def noise_variance(
    given: ArrayLike | None, contents: Contents, found: Matrices
) -> tuple[np.ndarray | None, str]:
    """A scalar or an array with the values' batch axes, and a note on where it came from."""
    if given is not None:
        return _checked(given, OPTION, found), "The noise variance is the one given."
    names = [v.leaf for v in contents.variables if v.kind and VARIANCE.fullmatch(v.leaf)]
    if stored := selection.companion(contents.variables, found.stored, ["noise_var", *names]):
        noise = _checked(stored.along(found.stored).load(), f"'{stored.name}'", found)
        return noise, f"The noise variance comes from '{stored.name}' in the file."
    return None, "The file has no variable noise_var."


def noise_covariance(contents: Contents, found: Matrices, rx: int) -> np.ndarray | None:
    """The file's `noise_cov`: (rx, rx), or one for each link, with the library's batch axes."""
    stored = selection.companion(contents.variables, found.stored, [selection.NOISE_COV])
    if stored is None:
        return None
    matrices, outer = stored.load(), len(found.layout.outer)
    links = found.values.shape[: found.values.ndim - 2 - outer]
    if stored.from_matlab and matrices.ndim > 1:
        matrices = np.moveaxis(matrices, (0, 1), (-2, -1))
    leading = squeezed(matrices.shape[:-2])
    if matrices.shape[-2:] != (rx, rx) or leading not in ((), squeezed(links)):
        raise FileError(
            f"{stored} must be one {rx}x{rx} matrix, or one for each link with the batch "
            f"{'last' if stored.from_matlab else 'first'}. Correct it, or give {OPTION}."
        )
    return matrices.reshape(*(links if leading else ()), rx, rx)


def _checked(given: ArrayLike, source: str, found: Matrices) -> np.ndarray:
    batch, layout = found.stored_batch, found.layout
    remedy = f"Give a scalar or one value per channel with {OPTION}."
    try:
        noise = np.asarray(given)
    except ValueError:
        raise FileError(f"{source} is not an array of numbers. {remedy}") from None
    with np.errstate(all="ignore"):
        is_numeric = noise.dtype.kind in "iufc"
        if not (is_numeric and np.all(np.isfinite(noise) & (noise.real >= 0) & (noise.imag == 0))):
            raise FileError(f"{source} must be real, finite and not negative. {remedy}")
    noise = noise.real.astype(np.float64)
    if noise.size == 1:
        return noise.reshape(())
    links = tuple(1 if at in layout.outer else size for at, size in enumerate(batch))
    # MATLAB adds and drops axes of length one.
    fitting = [sizes for sizes in (batch, links) if squeezed(noise.shape) == squeezed(sizes)]
    if noise.ndim == len(batch) and broadcasts(noise.shape, batch):
        fitting.insert(0, noise.shape)
    if fitting:
        return layout.batch_from_file(np.broadcast_to(noise.reshape(fitting[0]), batch)).copy()
    raise FileError(
        f"{source} has shape {size_text(noise.shape)}, which does not fit "
        f"{size_text(batch) if batch else 1} channel{'s' * bool(batch)}. {remedy}"
    )
