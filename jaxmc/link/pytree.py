"""Frozen dataclasses as pytrees."""

import dataclasses
from typing import TypeVar

import jax

_Class = TypeVar("_Class", bound=type)

# Field metadata for values that may change without recompiling.
TRACED = {"traced": True}


def register_pytree(cls: _Class) -> _Class:
    """Register a dataclass whose `TRACED` fields are children and whose others are static.

    JAX calls the constructor to rebuild it, also from gradients and placeholders.
    """
    fields = dataclasses.fields(cls)
    traced = [field.name for field in fields if field.metadata.get("traced")]
    static = [field.name for field in fields if field.name not in traced]
    return jax.tree_util.register_dataclass(cls, traced, static)
