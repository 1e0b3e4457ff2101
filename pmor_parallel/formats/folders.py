"""Writing a folder so that it appears whole or not at all."""

from __future__ import annotations

import ctypes
import errno
import os
import secrets
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from pmor_parallel.core.errors import InputError

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
STAGING = ".pmor-staging-"


def staging_name() -> str:
    return f"{STAGING}{secrets.token_hex(6)}"


def check_replaceable(folder: Path, is_ours: Callable[[Path], bool]) -> None:
    """Only a new folder, an empty one or one of our own may be written."""
    try:
        path = folder.resolve()
        if path.exists() and not path.is_dir():
            raise InputError(f"{folder} is a file. Name a folder for the result.")
        names = os.listdir(path) if path.exists() else []
        if any(not name.startswith(STAGING) for name in names) and not is_ours(path):
            raise InputError(
                f"{folder} holds files but no earlier result, so it is not replaced. "
                "Name a new or empty folder."
            )
        nearest = next(place for place in (path, *path.parents) if place.exists())
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot write to {folder}: {error}.") from error
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {folder}: {nearest} is not a writable folder.")


@contextmanager
def replacing(
    folder: Path, is_ours: Callable[[Path], bool], last: str, optional: Collection[str] = ()
) -> Iterator[Path]:
    """Yield a staging folder, which then takes the place of `folder`.

    A folder that cannot be renamed, such as a mount point, or to which the user has added files
    of their own, gets the finished files one by one instead, the one named `last` last.
    Files named in `optional` belong to the earlier contents, and go with them.
    """
    check_replaceable(folder, is_ours)
    path = folder.resolve()
    in_place = path.exists() and not _can_be_renamed(path)
    staging = (path if in_place else path.parent) / staging_name()
    try:
        staging.mkdir(parents=True)
        yield staging
        names = sorted(os.listdir(staging), key=lambda name: name == last)
        for name in names:
            flush(staging / name)
        if in_place or (path.exists() and set(os.listdir(path)) - {*names, *optional}):
            for name in set(optional) - set(names):
                (path / name).unlink(missing_ok=True)
            for name in names:
                os.replace(staging / name, path / name)
        else:
            _swap(staging, path)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}.") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _can_be_renamed(path: Path) -> bool:
    return not _is_mounted(path) and path != Path.cwd() and os.access(path.parent, os.W_OK)


def _is_mounted(path: Path) -> bool:
    """`os.path.ismount` misses a bind mount within one file system, as containers make them."""
    try:
        lines = Path("/proc/self/mountinfo").read_text(errors="surrogateescape").splitlines()
    except OSError:
        lines = []
    escaped = str(path).replace("\\", r"\134").replace(" ", r"\040")
    return os.path.ismount(path) or any(line.split()[4] == escaped for line in lines)


def _swap(staging: Path, path: Path) -> None:
    """Afterwards `path` is the new folder, and `staging` the earlier one, if there was one."""
    try:
        os.rename(staging, path)
        return
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
    shutil.copymode(path, staging)
    exchange = getattr(ctypes.CDLL(None), "renameat2", None)
    names = os.fsencode(staging), os.fsencode(path)
    if exchange and exchange(_AT_FDCWD, names[0], _AT_FDCWD, names[1], _RENAME_EXCHANGE) == 0:
        return
    # Network file systems cannot exchange two names in one step.
    earlier = staging.with_name(f"{staging.name}-earlier")
    os.rename(path, earlier)
    try:
        os.rename(staging, path)
    except BaseException:
        os.rename(earlier, path)
        raise
    os.rename(earlier, staging)


def flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
