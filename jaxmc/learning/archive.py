"""Our own files: an .npz of plain arrays with a versioned JSON header, and no pickle."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxmc.files.atomic import atomic_write
from jaxmc.files.errors import FilePath
from jaxmc.files.npz import read_npz

FORMAT = 5  # of models and checkpoints; see `stored_architecture`


def write_archive(
    path: FilePath,
    content: str,
    header: dict[str, Any],
    arrays: Mapping[str, Any],
    version: int = 1,
) -> None:
    text = json.dumps({"content": content, "format": version} | header)
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    with atomic_write(path) as temporary, temporary.open("wb") as stream:
        np.savez(stream, **members)


def read_archive(
    path: FilePath, content: str, newest: int = FORMAT, others: Mapping[str, int] | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """`others` are further kinds of content that will do, each with its newest format."""
    try:
        arrays = read_npz(path)
    except ValueError as error:
        raise ValueError(f"Cannot load the {content}: {error}") from None
    try:
        header = json.loads(arrays.pop("header").tobytes())
        found, version = header["content"], header["format"]
    except (KeyError, TypeError, ValueError, RecursionError):
        raise ValueError(f"{path} is not a jaxmc {content}: it has no readable header.") from None
    known = {content: newest, **(others or {})}
    if not isinstance(found, str) or found not in known:
        raise ValueError(f"{path} holds a {found}, not a {content}.")
    if version not in range(1, known[found] + 1):
        raise ValueError(
            f"{path} has {found} format {version!r}, and this jaxmc reads up to "
            f"{known[found]}. Upgrade jaxmc."
        )
    return header, arrays


@contextlib.contextmanager
def unpacking(file: str, remedy: str) -> Iterator[None]:
    """Report what is missing or wrong in an archive's content as damage to the `file`."""
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{file} is damaged: {cause}. {remedy}") from None


def check_arrays(arrays: Mapping[str, np.ndarray], expected: Mapping[str, Any]) -> None:
    """Refuse arrays that are not finite, or that differ from `expected` in name, shape or type."""
    if odd := sorted(set(arrays) ^ set(expected)):
        raise ValueError(f"the array {odd[0]!r} is missing or does not belong")
    for name, like in expected.items():
        array = arrays[name]
        if (array.shape, array.dtype) != (like.shape, like.dtype):
            raise ValueError(
                f"{name!r} is {array.dtype}{array.shape} in place of {like.dtype}{like.shape}"
            )
        if not np.isfinite(array).all():
            raise ValueError(f"{name!r} is not finite")
