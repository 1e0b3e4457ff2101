"""A stand-in for a large system on a band of frequencies, to measure gains and errors against.

It is the system projected on its own solutions, from both sides, at frequencies chosen where
another projection disagrees with it. Each new solution first shows how wrong it was there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmor_parallel.analysis.peak import gains
from pmor_parallel.analysis.response import UNDAMPED, Peaks, Response, peaks, sampling
from pmor_parallel.analysis.small_bases import SmallBases
from pmor_parallel.core.errors import InputError, SingularMatrixError
from pmor_parallel.core.reduced import ReducedModel
from pmor_parallel.linalg.pencil import Pencil, solve_one_side
from pmor_parallel.linalg.shifted import Sides
from pmor_parallel.linalg.tall import Tall
from pmor_parallel.systems.lti import StateSpace
from pmor_parallel.systems.projection import GrowingProjection
from pmor_parallel.systems.span import Span

#: Up to this size the system itself is the reference, as dense arrays on rank 0.
EXACT_UP_TO = 500
# Its largest order: where a tolerance depends on it, and where it only estimates an error.
_LARGEST, _LARGEST_FOR_AN_ESTIMATE = 1200, 400
_DECADES_BETWEEN_FIRST_SAMPLES = 2.0


@dataclass(frozen=True)
class Sample:
    """The exact solutions at s = iω, in the coordinates of the reference's basis."""

    frequency: float
    value: np.ndarray
    right: np.ndarray
    left: np.ndarray


class Reference:
    """Every call is collective. The small computations run on rank 0."""

    def __init__(
        self, system: StateSpace, pencil: Pencil, span: Span, band: tuple[float, float]
    ) -> None:
        self._system, self._pencil, self._on_root = system, pencil, system.comm.on_root
        low, high = band
        low = low or span.origin
        self.band = (low, high if high < np.inf else 1e3 * max(span.fastest, low))
        self._floor = span.slowest / 30
        self._projection = GrowingProjection(system, two_sided=False)
        self._response: Response | None = None
        self._bases, self._used = SmallBases(two_sided=not pencil.symmetric), 0
        self._misses = [np.inf]
        #: The system projected on all the solutions, from both sides.
        self.space: ReducedModel
        self.samples: list[Sample] = []
        self.is_exact = system.layout.n <= EXACT_UP_TO
        #: How far the reference may be from the system, once `settle` has been called.
        self.uncertainty = 0.0 if self.is_exact else np.inf
        first = max(low, min(span.slowest, self.band[1] / 10))
        last = min(self.band[1], max(span.fastest, 10 * first))
        self._shift = float(np.sqrt(first * last))
        if self.is_exact:
            self._projection.extend(Tall.from_whole(system.layout, np.eye(system.layout.n)))
            self.space = self._projection.model()
        else:
            count = 2 + int(np.log10(last / first) / _DECADES_BETWEEN_FIRST_SAMPLES)
            self.sample([low, *np.geomspace(first, last, count)[1:]])

    @property
    def basis(self) -> Tall:
        return self._projection.V

    @property
    def is_full(self) -> bool:
        return self.space.order >= _LARGEST

    def peak(self) -> Peaks:
        """Of the gain."""
        nothing = np.zeros((0, 0))
        B, C = self.space.B[:0], self.space.C[:, :0]
        return self.errors(ReducedModel(nothing, B, C))

    def errors(self, rom: ReducedModel, zoom: bool = True) -> Peaks:
        """The peaks of the difference between a model and the reference."""
        return self._on_root(self._errors, rom, zoom)

    def error_estimate(self, rom: ReducedModel, tolerance: float | None = None) -> float:
        """The largest error of a model, with the reference refined to a tenth of it."""
        largest = _LARGEST if tolerance else min(_LARGEST_FOR_AN_ESTIMATE + 2 * rom.order, _LARGEST)
        while True:
            error = float(self.errors(rom).gains[0])
            before = self.space.order
            self.settle(0.1 * max(error, tolerance or 0.0), largest)
            if self.space.order == before:
                rounding = 1e-11 * float(self.peak().gains[0])
                return error * (1 + 1e-3) + self.uncertainty + rounding

    def skips_resonances(self, rom: ReducedModel) -> bool:
        """Whether the band holds an undamped pole of either model, which `errors` steps over."""
        poles = self._on_root(lambda: np.append(self._own_response().poles, rom.poles()))
        inside = poles[(self.band[0] < poles.imag) & (poles.imag <= self.band[1])]
        return bool((abs(inside.real) < UNDAMPED * abs(inside)).any())

    def refuse_undamped(self) -> None:
        """For a tolerance over all frequencies, which an undamped resonance puts out of reach."""
        poles = self._on_root(lambda: self._own_response().poles)
        if ((abs(poles.real) < UNDAMPED * abs(poles)) & (abs(poles) > 1e-6 * self._shift)).any():
            raise InputError(
                "The model is undamped, so its gain has no peak: give --band or --order."
            )

    def settle(self, accuracy: float, largest: int = _LARGEST) -> None:
        """Sample until the reference is this accurate, or as large as it may get."""
        accuracy = max(accuracy, 1e-11 * self._size())
        while self.uncertainty > accuracy:
            doubts = self._on_root(lambda: self._errors(self._models()[1], zoom=False))
            # The rival is the worse of the two; the latest samples show by how much.
            self.uncertainty = max(3 * max(self._misses[-2:]), 0.1 * float(doubts.gains[0]))
            before = self.space.order
            if self.uncertainty <= accuracy or before >= largest:
                return
            self._misses.append(self.sample(doubts.frequencies[: self._pencil.groups]))
            if self.space.order == before:  # the basis already held the solution at the worst place
                # Rounding in the projection can spoil it even where it has been sampled.
                self.uncertainty = 3 * max(self._misses[-1], self._misfit(self.samples))
                return

    def sample(self, frequencies: Sequence[float] | np.ndarray) -> float:
        """Solve at these frequencies. Returns the largest error that the reference had there."""
        groups, miss = self._pencil.groups, 0.0
        solved: list[tuple[float, Sides]] = []
        for start in range(0, len(frequencies), groups):
            solved += self._solve(list(frequencies[start : start + groups]))
        new = [
            Sample(omega, self._system.D - self._system.Ct.dot(x.right), *map(self.basis.dot, x))
            for omega, x in solved
        ]
        if self.samples and not self.is_exact:
            miss = self._misfit(new)
        self.samples += new
        if not self.is_exact:
            self.space, self._response = self._projection.model(), None
        return miss

    def _misfit(self, samples: list[Sample]) -> float:
        omega = np.array([sample.frequency for sample in samples])
        values = np.array([sample.value for sample in samples])
        return self._on_root(lambda: float(gains(self._own_response()(omega) - values).max()))

    def _solve(self, frequencies: list[float]) -> list[tuple[float, Sides]]:
        system, pencil = self._system, self._pencil
        for nudge in (1.0, 1 + 1e-4):  # off a pole on the axis
            frequencies = [omega * nudge for omega in frequencies]
            try:
                pencil.factorize([-1j * omega if omega else 0.0 for omega in frequencies])
                solutions = pencil.solve([Sides(system.B, system.Ct)] * len(frequencies))
                break
            except SingularMatrixError:
                if nudge > 1:
                    raise
        if not self.is_exact:
            added = np.sum([[self._projection.extend(X) for X in x] for x in solutions], axis=0)
            if 2 * added[1] < added[0]:  # the left side adds little, so take the next moment
                for X in solve_one_side(pencil, [pencil.E(x.right) for x in solutions], False):
                    self._projection.extend(X)
        return list(zip(frequencies, solutions, strict=True))

    def _size(self) -> float:
        values = [sample.value for sample in self.samples]
        return float(gains(np.array(values)).max()) if values else 0.0

    def _own_response(self) -> Response:
        if self._response is None:
            self._response = Response(self._models()[0], self._shift)
        return self._response

    def _errors(self, rom: ReducedModel, zoom: bool) -> Peaks:
        own, other = self._own_response(), Response(rom, self._shift)
        omega = sampling(self.band, self._floor, [own, other])
        is_damped = all((abs(r.poles.real) >= UNDAMPED * r.poles.imag).all() for r in (own, other))
        return peaks(lambda omega: own(omega) - other(omega), omega, zoom and is_damped)

    def _models(self) -> tuple[ReducedModel, ReducedModel]:
        """The reference proper, and a rival that agrees with it at the samples.

        A symmetric pencil is served best by the one basis. Any other gets false resonances from
        it, and does far better with a basis for each side.
        """
        if self.is_exact:
            return self.space, self.space
        for sample in self.samples[self._used :]:
            self._bases.extend(sample.right, sample.left)
        self._used, model = len(self.samples), self._bases.model(self.space)
        return (self.space, model) if self._pencil.symmetric else (model, self.space)
