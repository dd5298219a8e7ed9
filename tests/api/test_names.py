"""The public names, which are imported at first use."""

import ast
from pathlib import Path

import pytest

import jaxmc


def test_type_checkers_see_the_names_that_programs_get():
    tree = ast.parse(Path(jaxmc.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    # A stub exports only what it imports as `name as name`.
    declared = {alias.asname for node in imports for alias in node.names}
    assert declared == {*jaxmc.__all__, "sionna"}


def test_every_name_is_listed_and_imports():
    names = {}
    exec("from jaxmc import *", names)
    assert set(names) - {"__builtins__"} == set(jaxmc.__all__) <= set(dir(jaxmc))
    assert all(callable(names[name]) for name in set(jaxmc.__all__) - {"baselines", "__version__"})
    with pytest.raises(AttributeError, match="estimat"):
        jaxmc.estimat  # noqa: B018
