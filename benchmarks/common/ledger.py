"""Which source made each file in results/, and whether a job's files are current."""

import contextlib
import csv
import fcntl
import hashlib
import io
import subprocess
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from jaxmc.files.atomic import atomic_write

INDEX, WORK = "index.csv", ".work"
_SOURCES = "jaxmc", "benchmarks", "tests/data"
_DIRTY = "-dirty"


class Source(NamedTuple):
    commit: str
    digest: str  # of the sources alone, so that a commit of results or docs outdates nothing

    def changed(self) -> "Source":
        """For a job whose sources were edited while it ran."""
        return Source(self.commit.removesuffix(_DIRTY) + _DIRTY, "")


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]


def source_of(root: Path) -> Source:
    def git(*words: str) -> str:
        return subprocess.check_output(["git", *words], cwd=root, text=True).strip()

    names = git("ls-files", "-z", "--cached", "--others", "--exclude-standard", "--", *_SOURCES)
    present = sorted(name for name in names.split("\0") if (root / name).is_file())
    digest = _digest(x for name in present for x in (name.encode(), (root / name).read_bytes()))
    is_dirty = bool(git("status", "--porcelain", "--", *_SOURCES))
    return Source(git("rev-parse", "--short=7", "HEAD") + _DIRTY * is_dirty, digest)


def _csv(lines: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(lines)
    return text.getvalue().encode()


def stamped(path: Path, commit: str) -> bytes:
    """A table gains a last column or a key, which readers of format 1 pass over."""
    content = path.read_bytes()
    if path.suffix == ".csv":
        header, *lines = csv.reader(io.StringIO(content.decode()))
        return _csv([[*header, "commit"], *([*line, commit] for line in lines)])
    if path.suffix == ".json":
        return b'{\n "commit": "%b",%b' % (commit.encode(), content.removeprefix(b"{"))
    return content


@contextlib.contextmanager
def locked(out: Path, name: str, kind: int = fcntl.LOCK_EX) -> Iterator[IO[str]]:
    """The system releases the lock of a process that dies, so that none is ever stale."""
    path = out / WORK / f"{name}.lock"
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w") as file:
        fcntl.flock(file, kind)
        yield file


def read_index(out: Path) -> dict[str, dict[str, Any]]:
    lines = (out / INDEX).read_text().splitlines() if (out / INDEX).exists() else []
    return {row["file"]: row for row in csv.DictReader(lines)}


def is_current(out: Path, names: Iterable[str], source: Source) -> bool:
    """Files of a dirty tree are made again once it is committed, so that they name a commit."""
    index = read_index(out)
    return all(
        name in index
        and index[name]["sources"] == source.digest
        and index[name]["commit"].endswith(_DIRTY) <= source.commit.endswith(_DIRTY)
        and (out / name).exists()
        and index[name]["content"] == _digest([(out / name).read_bytes()])
        for name in names
    )


def publish(out: Path, made: dict[str, Path], source: Source, facts: dict[str, Any]) -> None:
    """Stamp these files, give them their names in `out`, and enter them in the index."""
    contents = {name: stamped(path, source.commit) for name, path in made.items()}
    with locked(out, INDEX):
        index = read_index(out)
        for name, content in contents.items():
            digests = {"sources": source.digest, "content": _digest([content])}
            index[name] = {"file": name, "commit": source.commit} | facts | digests
        rows = [index[name] for name in sorted(index)]
        contents[INDEX] = _csv([rows[0], *(row.values() for row in rows)])
        for name, content in contents.items():
            with atomic_write(out / name) as temporary:
                temporary.write_bytes(content)
