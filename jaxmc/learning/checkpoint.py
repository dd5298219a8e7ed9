"""All that a killed training run needs to reach the same result."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.files.errors import FilePath
from jaxmc.learning.archive import FORMAT, check_arrays, read_archive, unpacking, write_archive
from jaxmc.learning.model import Architecture
from jaxmc.learning.storage import stored_architecture

START = "starting weights"  # a key of the identity
_REMEDY = "Delete it to start again, or choose another output."
# Before format 5, a checkpoint lacks the ranges of the model that it fine-tunes. These are the
# ranges of the polynomial models that once shipped.
_FORMAT_1_RANGES = {"snr_db": (0, 30), "sampling": (300 / 4096, 2000 / 4096)}


class Checkpoint(NamedTuple):
    """Training after `step` steps. Weights are flat vectors."""

    step: int
    history: list[dict[str, Any]]
    recent: list[float]  # training losses since the last validation
    weights: Any
    best: Any
    optimiser: Any

    def arrays(self) -> dict[str, np.ndarray]:
        leaves = jax.tree.leaves((self.weights, self.best, self.optimiser))
        return {f"array{number}": np.asarray(leaf) for number, leaf in enumerate(leaves)}

    def save(self, path: FilePath, identity: dict[str, Any], architecture: Architecture) -> None:
        header = {name: getattr(self, name) for name in ("step", "history", "recent")}
        header |= {"identity": identity, "architecture": architecture.stored()}
        write_archive(path, "checkpoint", header, self.arrays(), FORMAT)


@contextlib.contextmanager
def _opened(path: FilePath) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    try:
        content = read_archive(path, "checkpoint")
    except ValueError as error:
        raise ValueError(f"{error} {_REMEDY}") from None
    with unpacking(f"The checkpoint {path}", _REMEDY):
        yield content


class Origin(NamedTuple):
    """How a run began, which a later release must follow to end it alike."""

    architecture: dict[str, Any]  # those of its fields that the checkpoint knows
    identity: dict[str, Any]

    @classmethod
    def of(cls, path: FilePath) -> "Origin":
        with _opened(path) as (header, _):
            identity, version = dict(header["identity"]), header["format"]
            stored = header["architecture"] if version >= 5 else identity | _FORMAT_1_RANGES
            fields = stored_architecture(stored, version).stored()
            if version < 5 and not fields["polynomial"]:
                del fields["snr_db"], fields["sampling"]
            return cls(fields, identity)


def load_checkpoint(path: FilePath, fresh: Checkpoint, identity: dict[str, Any]) -> Checkpoint:
    """The saved state of the run that `identity` describes and that started as `fresh`."""
    with _opened(path) as (header, arrays):
        saved = header["identity"]
        changed = [name for name in saved | identity if saved.get(name) != identity.get(name)]
        if not changed:
            check_arrays(arrays, fresh.arrays())
            leaves = [arrays[name] for name in fresh.arrays()]
            parts = jax.tree.unflatten(jax.tree.structure(fresh[3:]), leaves)
            return Checkpoint(int(header["step"]), header["history"], header["recent"], *parts)
    raise ValueError(
        f"The checkpoint {path} is of a run with other {', '.join(changed)}. {_REMEDY}"
    )
