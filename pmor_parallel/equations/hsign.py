"""The sign iteration in hierarchical arithmetic, for a stable model with a regular E.

Baur and Benner, Computing 78 (2006). Every call is collective.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from pmor_parallel.core.errors import InputError, NumericalError
from pmor_parallel.core.progress import Convergence, Monitor
from pmor_parallel.equations.factors import FinalFactors, Gramians
from pmor_parallel.linalg.clusters import Cluster, bisection_order
from pmor_parallel.linalg.dense import SquareMatrix, own_rows_of
from pmor_parallel.linalg.ghosts import Ghosts
from pmor_parallel.linalg.hierarchical import HierarchicalMatrix
from pmor_parallel.linalg.hodlr import TOLERANCE, Hodlr
from pmor_parallel.linalg.layout import Layout
from pmor_parallel.linalg.lifetime import destroying
from pmor_parallel.linalg.norms import Operator, spectral_norm
from pmor_parallel.linalg.orthogonal import compressed
from pmor_parallel.linalg.sparse import SparseMatrix
from pmor_parallel.linalg.tall import Tall
from pmor_parallel.systems.lti import StateSpace
from pmor_parallel.systems.splitting import Splitting

_MOST_STEPS, _LAST_DISTANCE, _SCALE_ABOVE = 40, 1e-6, 1e-2
# An inverse that errs by more than this, on random vectors, is of no use.
_WORST_INVERSE = 1e-4
_ADVICE = "Use --solver sign or adi."


def hsign_gramians(system: StateSpace, monitor: Monitor, max_steps: int | None) -> Gramians:
    layout, comm = system.layout, system.comm
    if system.constraints or layout.n < comm.size:
        raise InputError(f"hsign needs a regular E, and a state for each rank. {_ADVICE}")
    order = _order(system)
    with destroying(Cluster.over(layout)) as tree:

        def hierarchical(matrix: SquareMatrix) -> Hodlr:
            if isinstance(matrix, HierarchicalMatrix):
                return matrix.blocks
            rows = own_rows_of(matrix)
            return Hodlr.from_rows(
                tree, rows if order is None else _moved(layout, rows, order)[:, order]
            )

        with np.errstate(all="ignore"):
            mass_inverse, error = _checked_inverse(hierarchical(system.E), layout)
            B, Ct = (X.like(_moved(layout, X.local, order)) for X in (system.B, system.Ct))
            S, solve_mass = mass_inverse.times(hierarchical(system.A)), _operator(mass_inverse)
            factors = _iterated(S, [solve_mass(B, False), Ct], monitor, max_steps or _MOST_STEPS)
        pair = factors.right, solve_mass(factors.left, True)
    back = None if order is None else np.argsort(order)
    factors.right, factors.left = (X.like(_moved(layout, X.local, back)) for X in pair)
    factors.residual = max(factors.residual, error)
    return Gramians.of(system, factors, Splitting.none(system), None)


def _iterated(S: Hodlr, factors: list[Tall], monitor: Monitor, limit: int) -> FinalFactors:
    layout, worst, ranks = factors[0].layout, TOLERANCE, []
    record = Convergence("hsign", reason=f"it reached its limit of {limit} steps", advice=_ADVICE)
    while not record.converged and len(record.residuals) < limit:
        inverse, error = _checked_inverse(S, layout)
        worst, probe, solve = max(worst, error), Tall.random(layout, 4), _operator(inverse)
        distance, settled = (
            layout.comm.broadcast(X.norm() / probe.norm() * np.sqrt(layout.n))
            for X in (solve(probe, False) + probe, solve(solve(probe, False), False) - probe)
        )
        if settled < _SCALE_ABOVE and distance > 0.1:
            raise NumericalError(
                f"The model is unstable, and hsign takes only stable ones. {_ADVICE}"
            )
        scale = 1.0
        if distance > _SCALE_ABOVE:
            sizes = spectral_norm(solve, layout), spectral_norm(_operator(S), layout)
            scale = float(np.sqrt(sizes[0] / sizes[1]))
            # What was cut from the blocks moves the slowest poles by up to this share.
            worst = max(worst, TOLERANCE * sizes[0] * sizes[1])
        for side, Z in enumerate(factors):
            both = [np.sqrt(scale / 2) * Z, np.sqrt(0.5 / scale) * solve(Z, bool(side))]
            factors[side] = compressed(Tall.join(both), TOLERANCE)
        ranks.append(int(layout.comm.max(inverse.rank)))
        record.residuals.append(distance)
        monitor.step("hsign", len(ranks), distance, _LAST_DISTANCE)
        if distance <= _LAST_DISTANCE:
            record.stop(True, "the iterate has reached its limit")
        else:
            S = S.combined(scale / 2, inverse, 0.5 / scale)
    record.details["block_ranks"] = ranks
    right, left = (np.sqrt(0.5) * Z for Z in factors)
    return FinalFactors(record, right, left, worst if record.converged else 1.0)


def _checked_inverse(matrix: Hodlr, layout: Layout) -> tuple[Hodlr, float]:
    inverse, probe = matrix.inverse(), Tall.random(layout, 2, seed=1)
    solved = _operator(inverse)(probe, False)
    change = _operator(inverse)(_operator(matrix)(solved, False) - probe, False)
    error = layout.comm.broadcast(change.norm() / solved.norm() if solved.norm() else np.inf)
    if not error < _WORST_INVERSE:
        raise NumericalError(
            f"hsign met a matrix that is singular, or that it cannot invert by blocks. {_ADVICE}"
        )
    return inverse, error


def _operator(matrix: Hodlr) -> Operator:
    return lambda X, transposed: X.like(matrix.multiply(X.local, transposed))


def _order(system: StateSpace) -> np.ndarray | None:
    """By the graph of a sparse model, whose pattern alone is gathered. None keeps the order."""
    if not (isinstance(system.A, SparseMatrix) and isinstance(system.E, SparseMatrix)):
        return None
    rows = (abs(system.A.local_rows()) + abs(system.E.local_rows())).astype(bool)
    pattern = scipy.sparse.vstack(system.comm.gather(rows), format="csr")
    return system.comm.on_root(bisection_order, pattern + pattern.T)


def _moved(layout: Layout, rows: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """This rank's rows of the matrix whose row i is row order[i] of the given one."""
    if order is None:
        return rows
    wanted = order[layout.own]
    return Ghosts(layout, np.sort(wanted)).fetch(rows)[np.argsort(np.argsort(wanted))]
