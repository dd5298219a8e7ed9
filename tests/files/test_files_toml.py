"""Recipes as editors save them."""

import pytest
from files_samples import DATA

from jaxmc.files.toml import read_toml
from jaxmc.learning.recipe import Recipe

TEXT = '# \u0417\u043e\u043d\u0434\nkind = "a # b"\nsnr_db = [-5, 30]\n'
KEYS = {"kind": "a # b", "snr_db": [-5, 30]}


def read(folder, text, encoding="utf-8"):
    (folder / "recipe.toml").write_bytes(text.encode(encoding))
    return read_toml(folder / "recipe.toml", "the recipe")


def test_samples_equal_the_clean_recipe_or_name_their_line():
    assert Recipe.load(DATA / "recipes/cp1252.toml", {}) == Recipe(rx=8, tx=8, layers=2, steps=2)
    with pytest.raises(ValueError, match=r"line 1, column 3.*plain spaces"):
        Recipe.load(DATA / "recipes/no_break_spaces.toml", {})


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1251", "shift_jis"]
)
def test_encodings(tmp_path, encoding):
    assert read(tmp_path, TEXT, encoding) == KEYS


@pytest.mark.parametrize(
    ("plain", "typed"),
    [
        (" = ", "\u00a0=\u202f"),
        ("\n", "\u200b\r"),
        ("-", "\u2212"),
        ("=", "\uff1d"),
        ('"a # b"', "\u201ca # b\u201d"),
        ('"a # b"', "\u2018a # b\u2019"),
    ],
)
def test_what_toml_forbids_is_located(tmp_path, plain, typed):
    with pytest.raises(ValueError, match=r"at line \d"):
        read(tmp_path, TEXT.replace(plain, typed))


def test_names_are_kept_as_typed(tmp_path):
    name = "S\u00fcd\u00a0\u2013\u201c1\u201d.npy"
    assert read(tmp_path, f'channels = "{name}"') == {"channels": name}
