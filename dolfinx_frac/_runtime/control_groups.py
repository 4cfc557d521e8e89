"""The limits that Linux's control groups put on this process, as under Slurm or Docker.

A limit may sit on the process's own group or on any group above it, in either version's hierarchy.
"""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")

# By version: the file with the limit, and the statistics of memory that cannot be reclaimed.
_MEMORY = [
    ("memory.max", ("anon", "shmem")),
    ("memory.limit_in_bytes", ("total_rss", "total_shmem")),
]


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's groups and of those above them."""
    try:
        memberships = (_PROCESS / "cgroup").read_text().splitlines()
        mounts = (_PROCESS / "mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return
    paths = {}
    for _, controllers, path in (line.split(":", 2) for line in memberships):
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in mounts:
        place, _, system = (part.split() for part in line.partition(" - "))
        kind, options = system[0], system[-1].split(",")
        if kind in paths and (kind == "cgroup2" or controller in options):
            # A container sees only a subtree, whose root is then the mount's.
            root, mount = place[3], Path(place[4])
            parts = paths[kind].relative_to(root).parts if paths[kind].is_relative_to(root) else ()
            yield from (mount.joinpath(*parts[:depth]) for depth in range(len(parts) + 1))


def free_in_groups() -> dict[str, float]:
    """Return the bytes left in each group that limits memory, by a name that its members share."""
    free = {}
    for group in _groups("memory"):
        for limit_file, held in _MEMORY:
            with contextlib.suppress(OSError, ValueError):  # the other version, or "max"
                limit = float((group / limit_file).read_text())
                words = (group / "memory.stat").read_text().split()
                statistics = dict(zip(words[::2], map(float, words[1::2]), strict=True))
                limit = min(limit, statistics.get("hierarchical_memory_limit", limit))
                used = sum(statistics.get(key, 0.0) for key in held)
                free[f"group {group.stat().st_ino}"] = max(limit - used, 0.0)
    return free


def processor_quota() -> float:
    """Return how many cores' worth of time the groups allow, or infinity."""
    cores = math.inf
    for group in _groups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # the other version, or "max"
                words = " ".join((group / name).read_text() for name in files).split()
                quota, period = map(float, words)
                if quota > 0:
                    cores = min(cores, quota / period)
    return cores
