"""Model files, and the models that ship inside the package."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc.estimators.auto.auto import Auto
from jaxmc.estimators.auto.gate import GATE_LAYOUT
from jaxmc.estimators.networks.perceptron import Weights
from jaxmc.files.errors import FilePath
from jaxmc.learning import site_files
from jaxmc.learning.archive import FORMAT, check_arrays, read_archive, unpacking, write_archive
from jaxmc.learning.array_files import NEWEST
from jaxmc.learning.model import FORM, OWN, RECIPE_FIELDS, SINCE_FORMAT_3, Architecture, Model
from jaxmc.learning.modules import Skeleton
from jaxmc.learning.recipe import Recipe
from jaxmc.learning.site import Site

SHIPPED_MODELS = (
    "unrolled",
    "schedule",
    "constant",
    "paper-tuned",
    "adaptive",
    "fast",
    "scattered",
    "wideband",
    "gaussian",
)
SHIPPED_FOLDER = Path(__file__).parent / "models"


def save_model(model: Model | Site, path: FilePath) -> None:
    """Write a model, with its recipe, or a site as one small file at exactly this path."""
    if isinstance(model, Site):
        return site_files.save_site(model, path)
    if not isinstance(model, Model):
        raise ValueError(f"Call save_model(model, path) with a Model, not {type(model).__name__}.")
    header = {"architecture": model._architecture.stored()} | model._provenance
    weights = {name: np.asarray(array, np.float32) for name, array in model.weights.items()}
    write_archive(path, "model", header, weights, FORMAT)


def load_model(path: FilePath, like: Any = None) -> Any:
    """Read a `Model` or a site from its file, or a shipped model by its name as a method.

    A file holds no code. For one that was trained from your own module, give such a module, with
    any weights, as `like`.
    """
    if like is not None:
        return _read_model(path, Skeleton(like))
    return _shipped_model(path) if path in SHIPPED_MODELS else _read_model(path)


@functools.cache
def _shipped_model(name: str) -> Model:
    return _read_model(SHIPPED_FOLDER / f"{name}.npz")


def shipped_auto() -> Auto:
    return Auto(
        cluster_network=_shipped_model("scattered"),
        band_network=_shipped_model("wideband"),
        gate=_shipped_gate(),
        posterior=_shipped_model("gaussian").weights,
    )


@functools.cache
def _shipped_gate() -> Weights:
    _, weights = read_archive(SHIPPED_FOLDER / "gate.npz", "gate")
    check_arrays(weights, GATE_LAYOUT)
    return _read_only(weights)


def _read_only(weights: Weights) -> Weights:
    for array in weights.values():
        array.setflags(write=False)
    return dict(weights)


def stored_architecture(fields: dict[str, Any], version: int) -> Architecture:
    """From a header's fields. Before format 5, the format's number stood for some of them."""
    if version < 5:
        form = {
            "polynomial": version == 1 and fields["kind"] != "adaptive",
            "reads_delays": version == 2 and fields["kind"] == "adaptive",
        }
        fields = dict.fromkeys(SINCE_FORMAT_3, False) | fields | form
    # A recipe checks each field, and caps the sizes, before any network is built.
    architecture = Recipe(**{name: fields[name] for name in RECIPE_FIELDS}).architecture()
    return architecture._replace(**{name: fields[name] is True for name in FORM})  # type: ignore[arg-type]


def _read_model(path: FilePath, module: Skeleton | None = None) -> Any:
    header, weights = read_archive(path, "model", others={site_files.CONTENT: NEWEST})
    if header["content"] == site_files.CONTENT:
        return site_files.stored_site(header, weights, shipped_auto(), path)
    with unpacking(f"The model file {path}", "Copy or train it again."):
        architecture = stored_architecture(header["architecture"], header["format"])
        if architecture.kind != OWN:
            check_arrays(weights, architecture.layout())
    if architecture.kind == OWN or module:
        architecture = _with_module(architecture, weights, module, path)
    record: dict[str, Any] = {
        name: header[name] for name in ("recipe", "history") if name in header
    }
    return Model._trained(architecture, _read_only(weights), record)


def _with_module(
    architecture: Architecture, weights: Weights, module: Skeleton | None, path: FilePath
) -> Architecture:
    if module is None:
        raise ValueError(
            f"{path} holds the weights of a Flax module, but not its code. In Python, call "
            "load_model(path, like=module), and give the result as the method."
        )
    if architecture.kind != OWN:
        raise ValueError(f"{path} is of the kind {architecture.kind}, and takes no module.")
    try:
        check_arrays(weights, module.layout())
    except ValueError as error:
        raise ValueError(
            f"The weights in {path} do not fit this {module.name}: {error}. Build the module as "
            "it was built for training."
        ) from None
    return architecture._replace(module=module)
