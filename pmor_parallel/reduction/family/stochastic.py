"""Balanced stochastic truncation: Desai and Pal, IEEE Trans. Automat. Control 29 (1984).

Zeros right of the axis are kept, each as a characteristic value of 1, and no other appears. The
bound on the relative error is that of Green, IEEE Trans. Automat. Control 33 (1988).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pmor_parallel.analysis.passivity import zeros_of
from pmor_parallel.core.errors import InputError, NumericalError
from pmor_parallel.core.reduced import ReducedModel
from pmor_parallel.core.svd import small_svd
from pmor_parallel.equations.small_riccati import lyapunov, riccati
from pmor_parallel.reduction.family.member import (
    Member,
    Small,
    Working,
    balanced_by,
    transposed,
    with_feedthrough,
)

# Over the peak gain: what stands in for the rank that D lacks.
_FILLING = 1e-6


def stochastic(working: Working) -> Member:
    working.require_stable("of minimum phase")
    is_tall = len(working.stable.C) > working.stable.B.shape[1]
    given = transposed(working.stable) if is_tall else working.stable
    own = with_feedthrough(given, _of_full_rank(given, _FILLING * working.gain))
    is_filled, is_required = (
        not np.array_equal(own.D, given.D),
        working.options.preserve == "minimum-phase",
    )
    if is_required and (zero := _right_zero(given, working.rates[1])) is not None:
        raise InputError(
            f"The model is not of minimum phase: it has a zero that is not stable, at "
            f"{working.user_frequency(abs(zero)):.6g} rad/s."
        )
    P = lyapunov(own.A.T, own.B @ own.B.T)
    try:
        Q = riccati(own.A, P @ own.C.T + own.B @ own.D.T, 0 * P, -own.D @ own.D.T, -own.C.T)
    except NumericalError as error:
        raise NumericalError(f"{error} G must have full rank at every frequency.") from error
    balanced = balanced_by(own, P, Q)

    def reduced(order: int) -> Small:
        model, rest = balanced.leading(order).model, balanced.hsv[order:]
        is_bounded = not is_filled and (rest < 1 - 1e-10).all()
        bound = float(np.expm1(min(2 * np.arctanh(rest).sum(), 700.0))) if is_bounded else None
        small = Small(with_feedthrough(model, given.D), {"relative_error_bound": bound})
        if is_filled:
            warning = (
                "D is not of full rank, so the relative error has no bound at high frequencies."
            )
            small = replace(small, warnings=(warning,))
            if _right_zero(small.model, np.inf) is not None and _right_zero(model, np.inf) is None:
                more = f"To keep the minimum phase, D was changed by {_FILLING * working.gain:.2g}."
                small = replace(small, model=model, warnings=(warning, more))
        if own.D.shape[0] == own.D.shape[1]:
            small.facts["minimum_phase"] = _right_zero(small.model, np.inf) is None
            if is_required and not small.facts["minimum_phase"]:
                small = replace(
                    small, failure="The result is not of minimum phase. Try another --order."
                )
        return replace(small, model=transposed(small.model)) if is_tall else small

    return Member(balanced.hsv, reduced)


def _right_zero(model: ReducedModel, fastest: float) -> complex | None:
    """The slowest, if there is one. Far above the poles, truncation alone makes such zeros."""
    if model.D.shape[0] != model.D.shape[1]:
        return None
    zeros = zeros_of(model)
    zeros = zeros[(zeros.real > 1e-10 * abs(zeros)) & (abs(zeros) < 1e3 * fastest)]
    return complex(min(zeros, key=abs)) if len(zeros) else None


def _of_full_rank(model: ReducedModel, size: float) -> np.ndarray:
    """What is added follows C B, so that the zeros which it brings lie far to the left."""
    U, values, Vt = np.linalg.svd(model.D)
    rank = int(np.count_nonzero(values > size))
    if rank == len(U):
        return model.D
    left, right = U[:, rank:], Vt[rank:].T
    U, _, Vt = small_svd(left.T @ model.C @ model.B @ right)
    return model.D + 2 * size * left @ U @ Vt @ right.T
