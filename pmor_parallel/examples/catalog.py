"""The examples by name, and their settings: `example:NAME[,key=value…]`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from pmor_parallel.core.errors import InputError
from pmor_parallel.examples.grids import transport
from pmor_parallel.examples.penzl import penzl

PREFIX = "example:"
# Past these, a slip of the finger is likelier than a wish.
_MOST_STATES, _MOST_PORTS = 2**31 - 1, 1000


class Example(NamedTuple):
    #: Returns the arguments of `LTISystem`, with large matrices as row sources.
    build: Callable[..., dict[str, Any]]
    defaults: dict[str, int]


def _transport(velocity: tuple[float, ...], grid: int) -> Example:
    return Example(partial(transport, velocity), {"grid": grid, "inputs": 4, "outputs": 4})


EXAMPLES = {
    "heat2d": _transport((0.0, 0.0), 100),
    "heat3d": _transport((0.0, 0.0, 0.0), 20),
    "convdiff2d": _transport((100.0, 10.0), 100),
    "convdiff3d": _transport((100.0, 10.0, 0.0), 20),
    "penzl": Example(penzl, {}),
}


def example_matrices(specification: str) -> dict[str, Any]:
    name, *assignments = (part.strip() for part in specification.removeprefix(PREFIX).split(","))
    if name not in EXAMPLES:
        raise InputError(f"There is no example {name!r}. Choose from {', '.join(EXAMPLES)}.")
    settings = dict(EXAMPLES[name].defaults)
    for assignment in assignments:
        key, _, value = (part.strip() for part in assignment.partition("="))
        if key not in settings:
            takes = ", ".join(settings) or "no settings"
            raise InputError(f"The example {name} has no setting {key!r}. It takes {takes}.")
        most = _MOST_PORTS if key in ("inputs", "outputs") else _MOST_STATES
        if not (value.isdecimal() and len(value) < 12 and 0 < int(value) <= most):
            raise InputError(f"{key} must be a whole number from 1 to {most}, not {value!r}.")
        settings[key] = int(value)
    matrices = EXAMPLES[name].build(**settings)
    if (n := matrices["A"].shape[0]) > _MOST_STATES:
        raise InputError(f"{specification} would have {n} states; the limit is {_MOST_STATES}.")
    return matrices
