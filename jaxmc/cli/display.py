"""Results go to standard output; progress and complaints go to standard error."""

import contextlib
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from jaxmc.files.cells import printable

if TYPE_CHECKING:
    from rich.console import Console

    from jaxmc.learning.loop import Progress

_LOG_SECONDS = 10


def is_leader() -> bool:
    from jaxmc.runtime import processes

    return processes.is_leader()


def _console(**options: object) -> "Console":
    from rich.console import Console

    # Markup is off because messages and tables hold users' text.
    return Console(markup=False, emoji=False, highlight=False, **options)  # type: ignore[arg-type]


def _encodable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def say(line: str) -> None:
    if is_leader():
        print(_encodable(line), flush=True)


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {printable(str(message))}", file=sys.stderr)


def show_table(headers: Sequence[str], sections: Sequence[Sequence[Sequence[str]]]) -> None:
    """The column named "method" is text; the others are figures."""
    from rich import box
    from rich.table import Column, Table

    columns = (Column(h, justify="left" if h == "method" else "right") for h in headers)
    table = Table(*columns, box=box.HORIZONTALS, pad_edge=False, show_edge=False)
    for rows in sections:
        for row in rows:
            table.add_row(*map(_encodable, row))
        table.add_section()
    if is_leader():
        _console(width=10_000).print(table)  # a narrow terminal must wrap, not cut, the figures


@contextlib.contextmanager
def progress_report(activity: str) -> Iterator["Progress"]:
    """A bar on a terminal, and elsewhere a plain line now and then."""
    from rich import progress

    redraw = is_leader() and sys.stderr.isatty()
    bar = progress.Progress(
        progress.TextColumn(activity),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=_console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    )
    task, last_line = bar.add_task("compiling", total=None), time.monotonic()

    def report(done: int, total: int, status: str) -> None:
        nonlocal last_line
        if not total:
            say(status)
        elif redraw:
            bar.update(task, completed=done, total=total, description=status)
        elif is_leader() and (done == total or time.monotonic() > last_line + _LOG_SECONDS):
            print(f"{activity}: {done}/{total}, {status}", file=sys.stderr, flush=True)
            last_line = time.monotonic()

    with bar if redraw else contextlib.nullcontext():
        yield report
