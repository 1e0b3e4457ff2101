"""Balancing and truncating, with Gramians solved just as accurately as the request needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pmor_parallel.core.options import Options
from pmor_parallel.core.progress import RunLog
from pmor_parallel.core.reduced import ReducedModel
from pmor_parallel.linalg.orthogonal import orthonormal
from pmor_parallel.reduction.balancing.cut import Cut, Evidence, cut_as_requested
from pmor_parallel.reduction.balancing.factors import GramianFactors
from pmor_parallel.reduction.balancing.hankel import Balanced, Projection
from pmor_parallel.systems.lti import StateSpace

# A residual under this says nothing more in double precision.
_LAST_GOAL = 1e-28


@dataclass(frozen=True)
class Truncation:
    rom: ReducedModel
    hsv: np.ndarray
    bound: float
    #: The peak gain that `rtol` was relative to.
    gain: float | None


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
    projection = Projection(system, factors)
    goal = 1e-2 * (options.rtol or 1.0)
    best_defect, its_residual = np.inf, np.inf
    while True:
        with log.phase("gramians"):
            while factors.residual > (goal := max(min(goal, factors.trusted_residual), _LAST_GOAL)):
                factors.refine(goal)
                if not factors.record.converged:
                    break
        with log.phase("projection"):
            raw, noise = projection.balanced()
            evidence = Evidence(factors.residual, noise, dc_gain)
            cut = system.comm.on_root(cut_as_requested, raw, evidence, options)
        if cut.defect < 0.5 * best_defect or best_defect == np.inf:
            best_defect, its_residual = cut.defect, factors.residual
        # A defect that a far smaller residual has not shrunk is rounding, and stays.
        is_rounding = factors.residual < 1e-6 * its_residual
        shortfall = max(0.0 if is_rounding else cut.defect, cut.excess)
        if shortfall <= 1 or factors.residual <= _LAST_GOAL or not factors.record.converged:
            break
        goal = factors.residual * 0.3 / min(shortfall, 1e3)
    _warn_of_departures(cut, options, log)
    with log.phase("projection"):
        rom = _balancing_free(system, factors, cut.kept) if options.balancing_free else None
    return Truncation(rom or cut.kept.model, cut.hsv, cut.bound, cut.gain)


def _warn_of_departures(cut: Cut, options: Options, log: RunLog) -> None:
    order = cut.kept.model.order
    if not len(cut.hsv):
        log.warn("No state is both reached by B and seen by C, so G = D and the order is 0.")
    elif options.order is not None and order < options.order:
        log.warn(
            f"The order is {order}, not {options.order}: to working accuracy the model "
            "has no more states that are both reached by B and seen by C."
        )
    elif options.order is not None and order > options.order:
        log.warn(
            f"The order is {order}, not {options.order}, which would cut between "
            "equal Hankel singular values."
        )


def _balancing_free(system: StateSpace, factors: GramianFactors, kept: Balanced) -> ReducedModel:
    """The same transfer function from orthonormal bases: Varga, Proc. IMACS MCTS (1991)."""
    V = orthonormal(factors.right @ kept.right, tolerance=0.0)
    W = orthonormal(factors.left @ kept.left, tolerance=0.0)
    model = system.project(V, W)
    A, B = (system.comm.on_root(np.linalg.solve, model.E, M) for M in (model.A, model.B))
    return ReducedModel(A, B, model.C, model.D)
