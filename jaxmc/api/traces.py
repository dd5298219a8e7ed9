"""The traced stages that `enable_cache` and `jaxmc estimate` keep from one run to the next.

JAX's cache saves the compilation, but finds its entries by the traced program, and tracing takes
longer than all the rest of a small job. These files hold data and StableHLO, and no pickles.
"""

import contextlib
import functools
import hashlib
import io
import json
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax import export

from jaxmc.files.atomic import atomic_write

_PACKAGE = Path(__file__).parent.parent
_PLAIN_NODES = {kind.__name__: kind for kind in (tuple, list, dict, type(None))}


def kept(folder: Path, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for `jit` to trace: it is traced itself only if the folder lacks that trace."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        kinds = [(kind.shape, kind.dtype.name, kind.weak_type) for kind in map(jax.typeof, leaves)]
        identity = _fingerprint((_surroundings(), _nodes(structure), kinds, options))
        path = folder / f"{function.__name__}-{identity}-trace"
        try:
            program, outline = _read(path)
        except Exception:  # absent or damaged
            outlines = []

            def flat(*leaves: Any) -> list[Any]:
                results = function(*jax.tree.unflatten(structure, leaves), **options)
                outlines.append(jax.tree.structure(results))
                return jax.tree.leaves(results)

            specs = (jax.ShapeDtypeStruct(s, dtype, weak_type=weak) for s, dtype, weak in kinds)
            program, outline = export.export(jax.jit(flat))(*specs), outlines[0]
            if _can_be_stored(outline):
                # Read back, since JAX's cache would take the stored program for another one.
                with contextlib.suppress(OSError):
                    _write(path, program, outline)
                    program, outline = _read(path)
        return jax.tree.unflatten(outline, program.call(*leaves))

    return call


def _fingerprint(value: Any) -> str:
    """Pickled only to be hashed: a repr may abbreviate an array's positions or gains."""
    stream = io.BytesIO()
    pickler = pickle.Pickler(stream)
    pickler.fast = True  # or it would matter which equal objects are the same one
    pickler.dump(value)
    return hashlib.sha256(stream.getvalue()).hexdigest()


def _surroundings() -> tuple[Any, ...]:
    """All that a trace depends on beside its arguments."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    versions = jax.__version__, jaxlib.version.__version__, np.__version__, _source()
    return versions, settings, jax.default_backend(), jax.numpy.result_type(float).name


@functools.cache
def _source() -> str:
    files = sorted(_PACKAGE.rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()


def _nodes(structure: Any) -> Any:
    """A tree's structure as nested lists: None for a leaf, else [module, class, data, children]."""
    if (node := structure.node_data()) is None:
        return None
    kind, data = node
    return [kind.__module__, kind.__name__, data, [_nodes(child) for child in structure.children()]]


def _skeleton(nodes: Any) -> Any:
    """A tree of that structure, with 0 at each leaf."""
    if nodes is None:
        return 0
    module, name, data, children = nodes
    kind: Any = (
        getattr(sys.modules[module], name) if module.startswith("jaxmc.") else _PLAIN_NODES[name]
    )
    if kind is dict:
        return dict(zip(data, map(_skeleton, children), strict=True))
    node = jax.tree_util.PyTreeDef.from_node_data_and_children(
        jax.tree_util.default_registry,
        (kind, None if data is None else tuple(data)),
        [jax.tree.structure(0)] * len(children),
    )
    return jax.tree.unflatten(node, map(_skeleton, children))


def _can_be_stored(outline: Any) -> bool:
    """Not if its nodes hold more than plain data, as an observation's do."""
    try:
        return bool(
            jax.tree.structure(_skeleton(json.loads(json.dumps(_nodes(outline))))) == outline
        )
    except (TypeError, KeyError):
        return False


def _write(path: Path, program: export.Exported, outline: Any) -> None:
    content = json.dumps(_nodes(outline)).encode() + b"\n" + program.serialize()
    with atomic_write(path) as temporary:
        temporary.write_bytes(hashlib.sha256(content).digest() + content)


def _read(path: Path) -> tuple[export.Exported, Any]:
    stored, size = path.read_bytes(), hashlib.sha256().digest_size
    if hashlib.sha256(stored[size:]).digest() != stored[:size]:
        raise OSError(f"{path} is damaged.")
    nodes, _, program = stored[size:].partition(b"\n")
    return export.deserialize(bytearray(program)), jax.tree.structure(_skeleton(json.loads(nodes)))
