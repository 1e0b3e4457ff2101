"""Writing a file so that it appears whole or not at all, and only over one of our own."""

from __future__ import annotations

import os
import secrets
from collections.abc import Callable
from pathlib import Path

from pmor_parallel.core.errors import InputError


def write_file(file: Path, content: bytes, is_ours: Callable[[Path], bool]) -> None:
    try:
        path = file.resolve()
        if path.exists() and not (path.is_file() and is_ours(path)):
            raise InputError(
                f"{file} exists and is not an earlier file of this kind from pmor, so it is not "
                "replaced. Remove it, or name another."
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        staging = path.with_name(f".pmor-staging-{secrets.token_hex(6)}")
        try:
            staging.write_bytes(content)
            os.replace(staging, path)
        finally:
            staging.unlink(missing_ok=True)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write to {file}: {cause}.") from error


def write_text(file: Path, text: str, signature: str) -> None:
    """Replaces only a file that starts with the signature."""
    write_file(file, text.encode(), lambda path: starts_with(path, signature))


def starts_with(path: Path, signature: str) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(signature.encode())) == signature.encode()
