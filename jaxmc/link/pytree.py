"""Frozen dataclasses and records as pytrees."""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, Self, TypeVar

import jax

_Class = TypeVar("_Class", bound=type)

# Field metadata for values that may change without recompiling.
TRACED = {"traced": True}


def register_pytree(cls: _Class) -> _Class:
    """Register a dataclass whose `TRACED` fields are children and whose others are static.

    Unlike `jax.tree_util.register_dataclass`, rebuilding skips `__post_init__`: JAX rebuilds
    pytrees from gradients and placeholders, which argument checks would refuse.
    """
    fields = dataclasses.fields(cls)
    traced = [field.name for field in fields if field.metadata.get("traced")]
    static = [field.name for field in fields if field.name not in traced]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, n) for n in traced], tuple(getattr(node, n) for n in static)

    def unflatten(constants: tuple[Any, ...], children: Iterable[Any]) -> Any:
        node: Any = object.__new__(cls)
        vars(node).update(zip(static + traced, (*constants, *children), strict=True))
        return node

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


class WithExtras:
    """A base, before a NamedTuple's, for records that gain attributes but unpack as before.

    Subclasses name them in `_extras`, are given them by keyword, and are pytrees.
    """

    _extras: ClassVar[tuple[str, ...]]

    def __new__(cls, *fields: Any, **named: Any) -> Self:
        extras = {name: named.pop(name, None) for name in cls._extras}
        record = super().__new__(cls, *fields, **named)
        vars(record).update(extras)
        return record

    def __init_subclass__(cls) -> None:
        def flatten(record: Any) -> tuple[list[Any], None]:
            return [*record, *(getattr(record, name) for name in cls._extras)], None

        def unflatten(_: None, parts: Iterable[Any]) -> Any:
            names = (*cls._fields, *cls._extras)  # type: ignore[attr-defined]
            return cls(**dict(zip(names, parts, strict=True)))

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @classmethod
    def _make(cls, fields: Iterable[Any]) -> Self:
        return cls(*fields)

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)  # type: ignore[attr-defined]
