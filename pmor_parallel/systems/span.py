"""The range of frequencies over which a system does anything. Every call is collective."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pmor_parallel.core.errors import SingularMatrixError
from pmor_parallel.linalg.pencil import Pencil
from pmor_parallel.linalg.shifted import Sides
from pmor_parallel.linalg.tall import Tall
from pmor_parallel.systems.lti import StateSpace

# A pole this much slower than the fastest is a zero that was rounded.
_NEARLY_ZERO = 1e-14
_BESIDE_ZERO = 1e-6


@dataclass(frozen=True)
class Span:
    #: About the sizes of the slowest pole that is not zero, and of the fastest.
    slowest: float
    fastest: float
    #: The point nearest to s = 0 at which to solve: 0, unless there is a pole.
    origin: float
    #: Whether E has empty rows, so that the gain may grow without end.
    has_algebraic_rows: bool


def has_algebraic_rows(system: StateSpace) -> bool:
    return not system.comm.all(system.E.row_sizes().all())


def span_of(system: StateSpace, pencil: Pencil) -> Span:
    """It leaves the pencil factorized at the origin."""
    stiffness, mass = system.A.row_sizes(), system.E.row_sizes()
    rates = stiffness[mass > 0] / mass[mass > 0]
    fastest = system.comm.max(rates.max(initial=0.0)) or 1.0
    algebraic = has_algebraic_rows(system)
    try:
        slowest = _slowest_rate(pencil, 0.0)
    except SingularMatrixError:
        slowest = 0.0
    if slowest > (0.0 if algebraic else _NEARLY_ZERO * fastest):
        return Span(min(slowest, fastest), fastest, 0.0, algebraic)
    origin = _BESIDE_ZERO * fastest
    pencil.factorize([-origin])
    return Span(origin, fastest, origin, algebraic)


def _slowest_rate(pencil: Pencil, point: float) -> float:
    pencil.factorize([-point])
    X, growth = Tall.random(pencil.layout, 1), 0.0
    for _ in range(4):
        X = pencil.solve([Sides(pencil.E(X * (1 / X.norm())), X.columns(slice(0)))])[0].right
        if not (growth := X.norm()):
            return np.inf
    return pencil.layout.comm.broadcast(1 / growth)
