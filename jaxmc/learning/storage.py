"""Model files, and the models that ship inside the package."""

import functools
from pathlib import Path

import numpy as np

from jaxmc.estimators.auto.judge import JUDGE_LAYOUT
from jaxmc.estimators.controller import Weights
from jaxmc.files.errors import FilePath
from jaxmc.learning.archive import check_arrays, read_archive, write_archive
from jaxmc.learning.model import Architecture, Model
from jaxmc.learning.recipe import Recipe

SHIPPED_MODELS = ("unrolled", "constant", "adaptive", "fast")
SHIPPED_FOLDER = Path(__file__).parent / "models"


def save_model(model: Model, path: FilePath) -> None:
    """Write a model, with its recipe, as one small file at exactly this path."""
    if not isinstance(model, Model):
        raise ValueError(f"Call save_model(model, path) with a Model, not {type(model).__name__}.")
    header = {"architecture": model._architecture._asdict()} | model._provenance
    weights = {name: np.asarray(array, np.float32) for name, array in model.weights.items()}
    write_archive(path, "model", header, weights)


def load_model(path: FilePath) -> Model:
    """Read a model file, or a shipped model by name: unrolled, constant, adaptive or fast."""
    return _shipped_model(path) if path in SHIPPED_MODELS else _read_model(path)


@functools.cache
def _shipped_model(name: str) -> Model:
    return _read_model(SHIPPED_FOLDER / f"{name}.npz")


@functools.cache
def shipped_judge() -> Weights:
    _, weights = read_archive(SHIPPED_FOLDER / "judge.npz", "judge")
    check_arrays(weights, JUDGE_LAYOUT)
    return weights


def _read_model(path: FilePath) -> Model:
    header, weights = read_archive(path, "model")
    try:
        # A recipe checks each field, and caps the sizes, before any network is built.
        fields = {name: header["architecture"][name] for name in Architecture._fields}
        architecture = Recipe(**fields).architecture()
        check_arrays(weights, architecture.layout())
    except (KeyError, TypeError, ValueError) as error:
        cause = f"its header lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(
            f"The model file {path} is damaged: {cause.rstrip('.')}. Copy or train it again."
        ) from None
    for array in weights.values():
        array.setflags(write=False)
    record = {name: header[name] for name in ("recipe", "history") if name in header}
    return Model._trained(architecture, dict(weights), record)
