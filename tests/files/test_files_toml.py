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


@pytest.mark.parametrize("path", sorted((DATA / "recipes").iterdir()), ids=lambda path: path.name)
def test_samples_equal_the_clean_recipe(path):
    assert Recipe.load(path, {}) == Recipe(rx=8, tx=8, layers=2, steps=2)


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
def test_typography(tmp_path, plain, typed):
    assert read(tmp_path, TEXT.replace(plain, typed)) == KEYS


def test_names_are_kept_as_typed_and_never_guessed(tmp_path):
    name = "S\u00fcd\u00a0\u2013\u201c1\u201d.npy"
    assert read(tmp_path, f'channels = "{name}"') == {"channels": name}
    with pytest.raises(ValueError, match=r"line 2 .* code page.*UTF-8"):
        read(tmp_path, f'rx = 8\nchannels = "{name}"', "cp1252")
