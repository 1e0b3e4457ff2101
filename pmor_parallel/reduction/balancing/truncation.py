"""Truncation of a balanced realization, with Gramians as accurate as the request needs.

Exact Gramians give a truncated model that is itself balanced, with the same singular values.
How far it is from that measures the error of low-rank factors where it matters, whichever
solver made them, and says how much further the solver has to go.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pmor_parallel.analysis.peak import gains, peak_gain
from pmor_parallel.core.options import Options
from pmor_parallel.core.progress import RunLog
from pmor_parallel.core.reduced import ReducedModel
from pmor_parallel.reduction.balancing.hankel import GramianFactors, HankelSvd
from pmor_parallel.reduction.balancing.order import clean_cut, order_for, tail_bounds
from pmor_parallel.systems.lti import StateSpace

# The relative accuracy sought for each Hankel singular value that is kept.
_HSV_ACCURACY = 3e-6
# What the factors have not resolved may be this share of the error bound.
_UNRESOLVED_SHARE = 1e-2
_FIRST_GOAL = 1e-8
# A residual under this says nothing more in double precision.
_LAST_GOAL = 1e-28


@dataclass(frozen=True)
class Truncation:
    """A truncated model, and how far the factors are from making it right."""

    rom: ReducedModel
    hsv: np.ndarray
    bound: float
    #: The peak gain that `rtol` was relative to.
    gain: float | None
    #: The error of the singular values, over what is allowed; infinite if the model is unstable.
    defect: float
    #: The largest residual that the bound can tolerate.
    residual_allowed: float


def truncate(
    system: StateSpace,
    factors: GramianFactors,
    options: Options,
    log: RunLog,
    dc_gain: np.ndarray | None = None,
) -> Truncation:
    """Refine the factors until the request is met. Collective.

    `dc_gain` is the full model's exact G(0), a check on the bound that costs nothing.
    """
    svd = HankelSvd(system, factors)
    goal, previous = _FIRST_GOAL, (np.inf, np.inf)
    while True:
        with log.phase("gramians"):
            factors.refine(goal)
        with log.phase("projection"):
            svd.update()
            cut = _Cutter(system, svd, factors.residual, dc_gain).cut(options)
        residual = factors.residual
        if not factors.record.converged or residual <= _LAST_GOAL:
            break
        # A defect that a far smaller residual has not shrunk is rounding, and stays.
        is_rounding = residual < 1e-3 * previous[0] and 0.5 * previous[1] < cut.defect < np.inf
        shortfall = max(0.0 if is_rounding else cut.defect, residual / cut.residual_allowed)
        if shortfall <= 1:
            break
        if cut.defect < 0.5 * previous[1] or cut.defect == np.inf:
            previous = (residual, cut.defect)
        goal = max(residual * 0.3 / min(shortfall, 1e4), _LAST_GOAL)
    with log.phase("projection"):
        cut = _Cutter(system, svd, residual, dc_gain).settle(cut, options, log)
    return cut


class _Cutter:
    """Cuts one state of the factors. Small computations run on rank 0."""

    def __init__(
        self, system: StateSpace, svd: HankelSvd, residual: float, dc_gain: np.ndarray | None
    ) -> None:
        self._svd, self._residual, self._dc_gain = svd, residual, dc_gain
        self._on_root = system.comm.on_root
        self._hsv, self._tails = svd.values, tail_bounds(svd.values)

    def cut(self, options: Options) -> Truncation:
        if options.order is not None:
            return self._at(clean_cut(self._hsv, options.order), None, options.order)
        gain = None if options.rtol is None else self._gain(options)
        tolerance = options.tol or (options.rtol or 0.0) * (gain or 0.0)
        order = clean_cut(self._hsv, order_for(self._hsv, tolerance))
        cut = self._at(order, gain, order)
        # The allowance for inexact factors can tip the bound over; one more state pays for it.
        while cut.bound > tolerance and cut.defect <= 1 and order < len(self._hsv):
            if self._residual > cut.residual_allowed:
                break
            order = clean_cut(self._hsv, order + 1)
            cut = self._at(order, gain, order)
        return cut

    def settle(self, cut: Truncation, options: Options, log: RunLog) -> Truncation:
        """The final model, with a warning for each way in which it departs from the request."""
        hsv, first = self._hsv, cut.rom.order
        # States at the level of rounding can come out unstable, and carry nothing.
        while cut.defect == np.inf and hsv[cut.rom.order - 1] < 1e5 * self._svd.noise:
            cut = self._at(cut.rom.order - 1, cut.gain, 0)
        order = cut.rom.order
        if not len(hsv):
            log.warn("No state is both reached by B and seen by C, so G = D and the order is 0.")
        elif options.order is not None and order < options.order:
            log.warn(
                f"The order is {order}, not {options.order}: to working accuracy the model "
                "has no more states that are both reached by B and seen by C."
            )
        elif options.order is not None and first > options.order:
            log.warn(
                f"The order is {order}, not {options.order}, which would cut between "
                "equal Hankel singular values."
            )
        if options.balancing_free and order:
            return Truncation(**{**vars(cut), "rom": self._svd.balancing_free(order)})
        return cut

    def _gain(self, options: Options) -> float:
        """The peak gain, from a truncation whose own error is small beside it."""
        share = min(options.rtol or 1.0, 1e-3)
        gain, order = self._hsv.max(initial=0.0), -1
        while (needed := clean_cut(self._hsv, order_for(self._hsv, share * gain))) > order:
            order = needed
            gain = self._on_root(peak_gain, self._svd.balanced(order), options.band).gain
        return gain

    def _at(self, order: int, gain: float | None, wanted: int) -> Truncation:
        rom, hsv, noise = self._svd.balanced(order), self._hsv, self._svd.noise
        errors = self._on_root(_imbalance, rom, hsv[:order])
        defect = float((errors / (_HSV_ACCURACY * hsv[:order] + 30 * noise)).max(initial=0.0))
        total, tail = self._tails[0], self._tails[order]
        bound = tail + 100 * noise + 2 * self._residual * total
        if defect < np.inf:
            bound += 2 * errors.sum()
            static_error = self._on_root(self._static_error, rom)
            defect = max(defect, static_error / (1.01 * bound) if static_error else 0.0)
            bound = max(bound, static_error * (1 + 1e-6))
        allowed = _UNRESOLVED_SHARE * tail / total if order < len(hsv) else 0.0
        allowed = max(allowed, 1e-20 if order < wanted or order == len(hsv) else 1e-18)
        return Truncation(rom, hsv, float(bound), gain, defect, allowed)

    def _static_error(self, rom: ReducedModel) -> float:
        if self._dc_gain is None:
            return 0.0
        return float(gains(self._dc_gain - rom.transfer(0.0)))


def _imbalance(rom: ReducedModel, hsv: np.ndarray) -> np.ndarray:
    """How far each σᵢ is from the model's own; infinite if the model is unstable."""
    if not rom.order:
        return np.zeros(0)
    if not rom.is_stable():
        return np.full(rom.order, np.inf)
    errors = np.zeros(rom.order)
    for A, B in ((rom.A, rom.B), (rom.A.T, rom.C.T)):
        residual = A * hsv + (A * hsv).T + B @ B.T
        errors += abs(scipy.linalg.solve_continuous_lyapunov(A, -residual).diagonal()) / 2
    return errors
