"""Solves with a parametric system, each group of ranks at its own s and p. All collective."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmor_parallel.core.errors import InputError, SingularMatrixError
from pmor_parallel.linalg.columns import GrowingColumns
from pmor_parallel.linalg.orthogonal import orthonormal
from pmor_parallel.linalg.shifted import GroupedSolver, Sides
from pmor_parallel.linalg.tall import Tall
from pmor_parallel.systems.family import Family
from pmor_parallel.systems.projection import DEFLATION


class Site(NamedTuple):
    s: complex
    point: np.ndarray


def batches(count: int, groups: int) -> list[slice]:
    return [slice(start, start + groups) for start in range(0, count, groups)]


def factorize_at(family: Family, solver: GroupedSolver, sites: Sequence[Site]) -> None:
    """A − s E, for up to `solver.groups` sites."""
    try:
        solver.factorize([family.weights(*site).tolist() for site in sites])
    except SingularMatrixError as error:
        places = " or ".join(f"s = {s:.6g}, {family.box.text(point)}" for s, point in sites)
        raise PoleError(f"sE − A is singular at {places}: the model has a pole there.") from error


class PoleError(InputError):
    """A site is a pole of the model."""


def ports_at(family: Family, point: np.ndarray, derivative: int | None = None) -> Sides:
    return Sides(*(family.summed(part, point, derivative) for part in (family.B, family.Ct)))


class Shapes:
    """A real basis that grows, and is orthonormal once the states are in like units."""

    def __init__(self, family: Family) -> None:
        mass = abs(
            family.values(family.E, family.box.centre) @ [E.diagonal() for E in family.E.matrices]
        )
        self._units = 1 / np.sqrt(mass) if family.comm.all(mass.all()) else np.ones_like(mass)
        self._orthonormal = GrowingColumns(family.layout, 64)

    @property
    def width(self) -> int:
        return self._orthonormal.width

    @property
    def basis(self) -> Tall:
        return self._orthonormal.tall.scaled_rows(self._units)

    def extend(self, block: Tall, tolerance: float = DEFLATION) -> Tall:
        """By the real span of a block. Returns the columns that were new."""
        scaled = block.split_complex().scaled_rows(1 / self._units)
        self._orthonormal.append(new := orthonormal(scaled, self._orthonormal.tall, tolerance))
        return new.scaled_rows(self._units)
