"""The compiled programs that commands keep from one run to the next."""

import contextlib
import functools
import glob
import os
import re
from pathlib import Path

UNREADABLE = r"Error reading persistent compilation cache entry for '([^']+)'"


def keep_compilations() -> None:
    import jax

    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    # Without a place for the cache, commands only start more slowly.
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmc"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def keep_traces() -> None:
    """Beside the compiled programs, if those are kept in a local folder."""
    import jax

    from jaxmc.cli.traces import kept
    from jaxmc.estimators.stages import keep_stages_with

    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if folder and "://" not in folder and jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        keep_stages_with(functools.partial(kept, Path(folder)))


def heal(warning: str) -> bool:
    """If JAX warns of a damaged entry, delete it, and say whether that worked.

    JAX goes on to compile the program, but stores it only where there is no entry.
    """
    if not (found := re.match(UNREADABLE, warning)):
        return False
    import jax

    try:
        from jax._src.compilation_cache import decompress_executable
    except ImportError:
        return False
    folder = Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
    healed = False
    # The warning names the function, which many sound entries share.
    for entry in folder.glob(f"{glob.escape(found[1])}-*-cache"):
        try:
            decompress_executable(entry.read_bytes())
        except Exception:  # each compressor has its own
            with contextlib.suppress(OSError):
                entry.unlink()
                healed = True
    return healed
