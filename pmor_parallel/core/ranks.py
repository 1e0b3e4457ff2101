"""Ranks, as the code that must also run without MPI sees them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class Ranks(Protocol):
    """What the code without MPI needs of a communicator."""

    rank: int

    def on_root(self, function: Callable[..., T], *arguments: Any) -> T: ...

    def gather(self, value: T) -> list[T]: ...

    def shared_errors(self) -> Any: ...


class Alone:
    """A process by itself."""

    rank = 0

    def on_root(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(*arguments)

    def gather(self, value: T) -> list[T]:
        return [value]

    @contextmanager
    def shared_errors(self) -> Iterator[None]:
        yield
