import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxmc"
# Estimators never import simulation.
ORDER = [
    "cli",
    "experiments",
    "api",
    "learning",
    "files",
    "runtime",
    "simulation",
    "estimators",
    "link",
    "prox",
]


def level(module):
    name = module.split(".")[1]
    return ORDER.index(name if name in ORDER else "api")


@pytest.mark.parametrize("folder", ORDER)
def test_imports_run_only_down_the_layers(folder):
    upward = [
        f"{path.name} imports {node.module}"
        for path in (PACKAGE / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom)
        and node.module.startswith("jaxmc.")
        and level(node.module) < ORDER.index(folder)
    ]
    assert not upward


def test_nothing_private_of_jax_or_flax_is_used():
    private = re.compile(
        r"\b(jax|jaxlib|jnp|flax|nnx|optax)(\.\w+)*(\.| import (\w+, )*)_(?!_)|\b_src\b"
    )
    assert private.search("from jax._src import core") and private.search("jax.lax._x")
    sources = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    assert not [path.name for path, text in sources.items() if private.search(text)]
