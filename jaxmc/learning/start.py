"""The model that a fine-tuning starts from."""

import hashlib
from typing import Any

import numpy as np
from jax.flatten_util import ravel_pytree

from jaxmc.estimators.networks.perceptron import Weights
from jaxmc.files.errors import FilePath
from jaxmc.learning.checkpoint import Origin
from jaxmc.learning.model import OWN, RECIPE_FIELDS, Model
from jaxmc.learning.recipe import Recipe
from jaxmc.learning.storage import SHIPPED_MODELS, load_model

_STRUCTURE = tuple(name for name in RECIPE_FIELDS if name not in ("snr_db", "sampling"))


def digest(weights: Weights) -> str:
    return hashlib.sha256(np.asarray(ravel_pytree(weights)[0]).data).hexdigest()


def recipe_and_start(
    path: FilePath | None, options: dict[str, Any], origin: Origin | None, module: Any = None
) -> tuple[Recipe, Model | None]:
    """The recipe, with the structure of the model that it fine-tunes, and that model."""
    if module is not None:
        if given := [name for name in (*_STRUCTURE, "remat") if name in options]:
            raise ValueError(f"{given[0]} is for the built-in kinds, not a module. Drop it.")
        options = options | {"kind": OWN}
    recipe = Recipe.load(path, options)
    if recipe.kind == OWN and module is None:
        raise ValueError("To train a module of your own, call jaxmc.train(module, ...) in Python.")
    if recipe.start is None:
        return recipe, None
    start = load_model(recipe.start, module)
    if not isinstance(start, Model):
        raise ValueError(f"{recipe.start} is a site, which has no weights to fine-tune.")
    if origin and recipe.start in SHIPPED_MODELS and origin.identity.get("start") == recipe.start:
        # An upgrade may have replaced that model. The checkpoint needs only its shapes.
        architecture = start._architecture._replace(**origin.architecture)
        start = Model(architecture, architecture.initial_weights(0))
    structure = {name: getattr(start._architecture, name) for name in _STRUCTURE}
    recipe = Recipe.load(path, options, defaults=structure)
    for name, value in structure.items():
        if getattr(recipe, name) != value:
            raise ValueError(
                f"The start model has {name} = {value}, which fine-tuning keeps. Drop that option."
            )
    return recipe, start
