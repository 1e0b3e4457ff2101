"""Balancing and truncating, with Gramians solved just as accurately as the request needs."""

from __future__ import annotations

import numpy as np

from pmor_parallel.core.options import Options
from pmor_parallel.core.progress import RunLog
from pmor_parallel.core.reduced import ReducedModel
from pmor_parallel.equations.factors import Gramians, refine_to_trusted
from pmor_parallel.reduction.balancing.cut import Cut, Evidence, cut_as_requested
from pmor_parallel.reduction.balancing.hankel import Projection

# A residual under this says nothing more in double precision.
_LAST_GOAL = 1e-28


def truncate(
    gramians: Gramians,
    beside: ReducedModel,
    options: Options,
    log: RunLog,
    needed: int | None = None,
) -> Cut:
    """Cut the stable part, refining the factors until the request is met. Collective.

    `beside` is the part of the model that is kept whole and counts towards the peak gain.
    """
    projection, factors = Projection(gramians), gramians.factors
    goal = 1e-2 * (options.rtol or 1.0)
    best_defect, its_residual = np.inf, np.inf
    while True:
        with log.phase("gramians"):
            goal = refine_to_trusted(factors, max(goal, _LAST_GOAL))
        with log.phase("projection"):
            raw, noise = projection.balanced()
            evidence = Evidence(factors.residual, noise, gramians.dc_gain, beside, needed)
            cut = gramians.stable_part.comm.on_root(cut_as_requested, raw, evidence, options)
        if cut.defect < 0.5 * best_defect or best_defect == np.inf:
            best_defect, its_residual = cut.defect, factors.residual
        # A defect that a far smaller residual has not shrunk is rounding, and stays.
        is_rounding = factors.residual < 1e-6 * its_residual
        shortfall = max(0.0 if is_rounding else cut.defect, cut.excess)
        is_final = not _LAST_GOAL < factors.residual <= goal or not factors.record.converged
        if shortfall <= 1 or is_final:
            return cut
        goal = factors.residual * 0.3 / min(shortfall, 1e3)
