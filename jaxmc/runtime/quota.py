"""The processor time that Linux's control groups allow, as in a container."""

import math
from collections.abc import Iterator
from pathlib import Path


def quota_in_cores(root: Path = Path("/")) -> float:
    """The tightest quota on this process's groups and their ancestors; infinite without one."""
    return min(map(_quota, _groups(root)), default=math.inf)


def _groups(root: Path) -> Iterator[Path]:
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        # Version 2 has one hierarchy, which lists no controllers.
        if not controllers or "cpu" in controllers.split(","):
            group = Path(name.lstrip("/"))
            # A container may see its own group as the top of the hierarchy.
            for level in group, *group.parents:
                yield root / "sys/fs/cgroup" / controllers / level


def _quota(group: Path) -> float:
    words = _text(group / "cpu.max").split() or [
        _text(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")
    ]
    try:
        quota, period = map(int, words)
    except ValueError:  # "max", or no such files
        return math.inf
    return quota / period if quota > 0 and period > 0 else math.inf


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""
