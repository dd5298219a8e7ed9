"""One line on a terminal or in a notebook, while a call compiles or works through a long batch."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from jaxmc.runtime.compiling import on_compilation

_QUIET_SECONDS = 1.5


def _is_watched() -> bool:
    stream = sys.stderr
    return stream is not None and (
        stream.isatty() or type(stream).__module__.startswith("ipykernel")
    )


@contextlib.contextmanager
def progress_line(total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each further count of channels. The line is erased after."""
    if not _is_watched():
        yield lambda _: None
        return
    from rich.console import Console  # slow to import
    from rich.progress import BarColumn, Progress

    line = Progress(
        "jaxmc:",
        BarColumn(12),
        "{task.percentage:.0f}% of {task.total:,} channels {task.description}",
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task = line.add_task("", total=total)

    def compiling() -> None:
        line.update(task, description="(compiling, once for each link)")
        line.start()

    def advance(count: int) -> None:
        line.update(task, advance=count, description="")
        if (line.tasks[0].elapsed or 0) > _QUIET_SECONDS:
            line.start()

    try:
        with on_compilation(compiling):
            yield advance
    finally:
        if line.live.is_started:
            line.stop()
