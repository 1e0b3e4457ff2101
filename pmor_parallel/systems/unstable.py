"""Finding the poles of a large sparse system that are not stable. Every call is collective."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pmor_parallel.core.errors import NumericalError
from pmor_parallel.linalg.lifetime import destroying
from pmor_parallel.linalg.pencil import Pencil, SparsePencil
from pmor_parallel.linalg.tall import Tall
from pmor_parallel.systems.lti import StateSpace
from pmor_parallel.systems.modes import deflated
from pmor_parallel.systems.nearby import NearbyPoles, nearby_poles
from pmor_parallel.systems.splitting import Splitting, split

MOST_POLES = 256
_FIRST_COUNT = 6


class TooManyUnstablePolesError(NumericalError):
    """More than a sparse search should keep."""


def is_diagonally_stable(system: StateSpace) -> bool:
    """Whether Gershgorin's discs rule out poles right of the axis, which costs no solve."""
    if not system.E.is_diagonal:
        return False
    margin = -(1 + 1e-12) * system.A.diagonal() * np.sign(system.E.diagonal())
    ones = Tall(system.layout, np.ones((system.layout.local_size, 1)))
    with destroying(system.A.coupling()) as coupling:
        radii = [coupling.multiply(ones, transposed).local[:, 0] for transposed in (False, True)]
    return any([system.comm.all((radius <= margin).all()) for radius in radii])


class PoleSearch:
    """Collects the poles on and right of the axis, near one point after another."""

    def __init__(
        self, system: StateSpace, pencil: SparsePencil, at_many: Callable[[], None]
    ) -> None:
        """`at_many` is called when the poles turn out to be many, and may raise an error."""
        self._system, self._pencil, self._at_many = system, pencil, at_many
        #: About the size of the fastest pole.
        self.scale = system.rate_scale()
        #: A point that stands in for s = 0 where A is singular.
        self.beside_zero = 1e-5 * self.scale
        self.found = Splitting.none(system)

    def near(self, point: complex) -> float:
        """Search until nothing new is left there. Returns the radius that is now known."""
        self._pencil.factorize([-point])
        while True:
            before = self.found
            radius = self._search(deflated(self._pencil, before.both, self.scale), point)
            if self.found.count <= before.count:
                return radius

    def along_real_axis(self) -> None:
        """Find all of a symmetric pencil with definite E: none lie beyond an s where A − s E is
        negative definite."""
        point = self.beside_zero
        while point < 100 * self.scale:
            # Each search gets rid of a disc, and the next begins at its edge.
            point += 0.93 * self.near(point)
            self._pencil.factorize([-point])
            if self._pencil.definiteness() != 0:
                return

    def _search(self, pencil: Pencil, point: complex) -> float:
        count, seed = _FIRST_COUNT, self.found.count
        while count <= 2 * MOST_POLES:
            right = nearby_poles(pencil, count, seed=seed)
            poles = right.poles[right.nearness > 1e-13 * right.nearness.max(initial=0.0)]
            radius = float(abs(poles - point).max(initial=abs(point)))
            suspects = np.flatnonzero(poles.real > -1e-9 * abs(poles) - 1e-12 * self.scale)
            if not len(suspects):
                return radius
            if (threshold := _clean_threshold(right, suspects[-1])) is not None:
                left = right if pencil.symmetric else nearby_poles(pencil, count, True, seed)
                V, W = right.nearer_than(threshold), left.nearer_than(threshold)
                if V.width == W.width:
                    self._add(V, W)
                    return radius
            count *= 2
            if count == 4 * _FIRST_COUNT:
                self._at_many()
        raise _too_many()

    def _add(self, V: Tall, W: Tall) -> None:
        known = self.found.both
        self.found = split(self._system, Tall.join([known.V, V]), Tall.join([known.W, W]))
        if self.found.count > MOST_POLES:
            raise _too_many()


def _clean_threshold(near: NearbyPoles, last: int) -> float | None:
    """A nearness under that of pole `last`, in a gap; None if more poles must be seen first."""
    sizes = near.nearness[last:]
    if near.basis.width == near.basis.layout.n:
        sizes = np.append(sizes, 0.0)
    sizes = np.maximum(sizes, 1e-6 * sizes[0])
    gaps = np.minimum(sizes[:-1] / sizes[1:], 1.1)
    if gaps.max(initial=0.0) < 1 + 1e-6:
        return None
    place = int(np.argmax(gaps))
    return float(np.sqrt(sizes[place] * sizes[place + 1]))


def _too_many() -> TooManyUnstablePolesError:
    return TooManyUnstablePolesError(
        f"The model has more than {MOST_POLES} poles that are not stable, too many to keep. "
        "Check the sign of A in E x' = A x + B u, or try --solver sign."
    )
