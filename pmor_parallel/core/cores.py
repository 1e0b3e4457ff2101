"""How many cores a process can really use, and its fair share of them."""

import os
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path


def usable_cores() -> frozenset[int]:
    """The cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def core_quota(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> float | None:
    """The tightest CPU quota, in cores, of this process's cgroup and those above it."""
    folders = {root, root / "cpu"}
    for line in _read(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            group = Path(path.lstrip("/"))
            folders.update(root / controllers / level for level in (group, *group.parents))
    return min(filter(None, map(_quota_of, folders)), default=None)


def fair_share(
    cores: Collection[int], cores_by_rank: Sequence[Collection[int]], quota: float | None
) -> int:
    """Threads for a rank that may run on `cores`, among all the ranks of its node.

    Each core is divided equally among the ranks that may run on it.
    """
    claims = Counter(core for rank_cores in cores_by_rank for core in rank_cores)
    share = sum(1 / claims[core] for core in cores)
    if quota is not None:
        share = min(share, quota / len(cores_by_rank))
    return max(1, int(share + 1e-9))


def _quota_of(folder: Path) -> float | None:
    fields = _read(folder / "cpu.max").split() or [
        _read(folder / name).strip() for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    ]
    if len(fields) == 2 and all(field.isdecimal() for field in fields):
        return int(fields[0]) / int(fields[1])
    return None


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
