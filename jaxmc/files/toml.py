"""Reading a TOML file."""

import tomllib
from pathlib import Path
from typing import Any

from jaxmc.files.text.rows import decode


def read_toml(path: Path, what: str) -> dict[str, Any]:
    """The keys of a file, which errors call `what`."""
    try:
        return tomllib.loads(decode(path.read_bytes()))
    except OSError as error:
        raise ValueError(f"Cannot read {what} {path}: {error.strerror}.") from None
    except ValueError as error:
        raise ValueError(
            f"{what.capitalize()} {path} is not TOML: {error}. Write lines such as layers = 20, "
            "with plain spaces and quotes, and save them as UTF-8."
        ) from None
