"""Keep each rank's BLAS and OpenMP threads within its share of the node. Does not start MPI."""

import os
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import threadpoolctl

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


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


def cap_threads(share: int) -> None:
    """Limit the thread pools, loaded already or not, to `share` unless the user has sized them.

    The variables go through `os.putenv`, so libraries see them but `os.environ` still holds only
    what the user chose, and a job launched from it works out a share of its own.
    """
    chosen = _chosen_threads()
    if "OMP_THREAD_LIMIT" not in os.environ:
        # CHOLMOD asks for 4 threads whatever OMP_NUM_THREADS says. Only this stops it, and only
        # if it is set before the OpenMP runtime loads.
        os.putenv("OMP_THREAD_LIMIT", str(chosen or share))
    if chosen is None:
        for variable in _THREAD_VARIABLES:
            os.putenv(variable, str(share))
        for pool in threadpoolctl.ThreadpoolController().lib_controllers:
            if pool.num_threads > share:
                pool.set_num_threads(share)


def blas_threads() -> int:
    """The most threads that any loaded BLAS uses."""
    return max((pool["num_threads"] for pool in _blas_pools()), default=1)


def blas_libraries() -> list[str]:
    """Name, version and kernel of each loaded BLAS that can be recognized."""
    fields = ("internal_api", "version", "architecture", "threading_layer")
    names = (" ".join(filter(None, map(pool.get, fields))) for pool in _blas_pools())
    return sorted(set(names))


def _blas_pools() -> list[dict]:
    return [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]


def _chosen_threads() -> int | None:
    # OMP_NUM_THREADS may be a list, with one count for each level of nesting.
    values = (os.environ.get(name, "").split(",")[0].strip() for name in _THREAD_VARIABLES)
    return max((int(value) for value in values if value.isdecimal()), default=0) or None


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
