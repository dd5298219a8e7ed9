"""TOML as editors save it and as web pages paste it."""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from jaxmc.files.errors import FileError
from jaxmc.files.text.lines import TYPOGRAPHY, detect_encoding

_STRING = r'''"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*\''''
_CURLY_STRING = "[\u201c\u201e]([^\u201c\u201d\n]*)[\u201c\u201d]|\u2018([^\u2019\n]*)\u2019"
_TOKEN = re.compile(rf"({_STRING})|#.*|{_CURLY_STRING}|[^\x00-\x7f]")


def read_toml(path: Path, what: str) -> dict[str, Any]:
    """The keys of a file, which errors call `what`. Strings are kept as they were typed."""
    try:
        return tomllib.loads(_TOKEN.sub(_plain, _decoded(path.read_bytes())))
    except OSError as error:
        raise ValueError(f"Cannot read {what} {path}: {error.strerror}.") from None
    except ValueError as error:
        cause = "it is not text" if isinstance(error, FileError) else error
        raise ValueError(
            f"{what.capitalize()} {path} is not TOML: {cause}. "
            "Write lines such as layers = 20, and save them as UTF-8."
        ) from None


def _decoded(raw: bytes) -> str:
    if b"\0" in raw[:2] and not raw.startswith(b"\0\0\xfe\xff") and raw[:2] != b"\0\0":
        # Without a mark, a file this short has too few digits to tell the byte order by.
        encoding = "utf-16-be" if raw[0] == 0 else "utf-32-le" if raw[2:4] == b"\0\0" else "utf-16"
    else:
        encoding = detect_encoding(raw)
    text = re.sub("\r\n?", "\n", raw.decode(encoding, "replace")).rstrip("\x1a")
    if encoding == "cp1252":
        for token in _TOKEN.finditer(text):
            string = token[1] or token[2] or token[3] or ""
            if not string.isascii():
                line = text.count("\n", 0, token.start()) + 1
                raise ValueError(f"line {line} has a name in an unknown code page")
    return text


def _plain(token: re.Match[str]) -> str:
    if token[1]:
        return token[1]
    if token[0].startswith("#"):
        return ""
    if len(token[0]) > 1:
        return f"'{token[2] or token[3] or ''}'"
    return unicodedata.normalize("NFKC", token[0]).translate(TYPOGRAPHY)
