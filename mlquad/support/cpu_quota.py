"""The CPU time that Linux control groups allow this process, as `docker --cpus` or a Kubernetes limit sets it.

A quota leaves every core visible, but threads beyond it only get the whole process throttled.
"""

import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


@functools.cache
def cpu_quota(proc: Path = Path("/proc/self")) -> int | None:
    """The tightest quota of the process's groups and their ancestors, rounded up to whole cores, if there is one."""
    try:
        quotas = [_quota_of(folder) for folder in _group_folders(proc)]
    except (OSError, ValueError):  # Not Linux, or not a layout that we know.
        return None
    return min((quota for quota in quotas if quota is not None), default=None)


def _group_folders(proc: Path) -> Iterator[Path]:
    groups = {}
    for line in _lines(proc / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif "cpu" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    for line in _lines(proc / "mountinfo"):
        mount, _, filesystem = line.partition(" - ")
        kind, *details = filesystem.split(" ")
        if kind not in groups or (kind == "cgroup" and "cpu" not in details[-1].split(",")):
            continue
        # A container mounts only its own part of the hierarchy, from `root` down.
        root, point = map(_unescaped, mount.split(" ")[3:5])
        if groups[kind].is_relative_to(root) and ".." not in groups[kind].parts:
            group = groups[kind].relative_to(root)
            yield from (Path(point, each) for each in (group, *group.parents))


def _quota_of(folder: Path) -> int | None:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # Versions 2 and 1.
        try:
            quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
        except (OSError, ValueError):  # Version 2 writes "max" for no quota, and version 1 writes -1.
            continue
        if quota > 0 and period > 0:
            return -(-quota // period)
    return None


def _lines(path: Path) -> list[str]:
    return [os.fsdecode(line) for line in path.read_bytes().splitlines()]


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)
