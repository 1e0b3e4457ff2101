"""A member's model at the order or the tolerance that was asked for. It runs on one rank."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pmor_parallel.core.reduced import ReducedModel, side_by_side
from pmor_parallel.reduction.balancing.order import clean_cut
from pmor_parallel.reduction.family.dissipative import bounded_real, positive_real
from pmor_parallel.reduction.family.hankel_norm import hankel
from pmor_parallel.reduction.family.limited import frequency_limited, time_limited
from pmor_parallel.reduction.family.lqg import lqg
from pmor_parallel.reduction.family.member import Member, Small, Working
from pmor_parallel.reduction.family.spa import spa
from pmor_parallel.reduction.family.stochastic import stochastic

MEMBERS: dict[str, Callable[[Working], Member]] = {
    "spa": spa,
    "hankel": hankel,
    "lqg": lqg,
    "positive-real": positive_real,
    "bounded-real": bounded_real,
    "stochastic": stochastic,
    "frequency-limited": frequency_limited,
    "time-limited": time_limited,
}


@dataclass(frozen=True)
class Answer:
    #: With the poles that were set aside.
    small: Small
    values: np.ndarray
    #: From the working model, if it is known; and whether a theorem gave that.
    error: float | None
    is_bound: bool
    #: What the tolerance was held against.
    measured: float
    has_own_measure: bool


def answered(working: Working, tolerance: float | None) -> Answer:
    options, aside = working.options, working.aside
    if not working.stable.order and not (options.method == "lqg" and aside.order):
        return Answer(
            Small(side_by_side(aside, working.stable)), np.zeros(0), 0.0, True, 0.0, False
        )
    member = MEMBERS[options.method](working)
    reduced, count = cache(member.reduced), len(member.values)
    band = options.band if options.method == "frequency-limited" else None
    whole = working.response(side_by_side(aside, working.stable)) if member.covers_aside else None

    @cache
    def error(order: int) -> float:
        if member.bounds is not None:
            return float(member.bounds[order])
        return working.distance(reduced(order).model, band, whole)

    def measured(order: int) -> float:
        return member.measure(reduced(order)) if member.measure else error(order)

    # Values of 1 stand for properties of the model, and are no cluster that must stay together.
    def cut(order: int) -> int:
        is_free = options.method == "positive-real"
        return (
            min(order, count)
            if is_free and reduced(min(order, count)).model.is_stable()
            else clean_cut(member.values, order)
        )

    if tolerance is None:
        order = cut(max((options.order or 0) - aside.order * (not member.covers_aside), 0))
    else:
        order = cut(_least_order(lambda r: measured(cut(r)) <= tolerance - working.error, count))
    small = reduced(order)
    if not member.covers_aside:
        small = replace(small, model=side_by_side(aside, small.model))
    is_known = not (member.measure and member.covers_aside)
    return Answer(
        small,
        member.values,
        error(order) if is_known else None,
        member.bounds is not None,
        measured(order),
        member.measure is not None,
    )


def _least_order(is_enough: Callable[[int], bool], largest: int) -> int:
    """By doubling, then bisection. The error need not fall at every step, so a lower may exist."""
    low, high = -1, min(4, largest)
    while high < largest and not is_enough(high):
        low, high = high, min(2 * high, largest)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def state_map(
    working: ReducedModel, rom: ReducedModel, band: tuple[float, float] | None
) -> np.ndarray:
    """[V F] for which V x_r + F u is nearest to the working model's states, over frequencies."""
    poles = rom.poles()
    rates = abs(np.log(poles[poles != 0]) / rom.dt) if rom.dt else abs(poles)
    rates = rates[rates > 1e-12 * rates.max(initial=0.0)]
    if not len(rates):
        rates = np.ones(1)
    low, high = band or (0.0, np.inf)
    high = min(high, np.pi / rom.dt if rom.dt else 10 * max(rates.max(), low))
    omega = np.append(np.geomspace(low or min(rates.min(), high) / 100, high, 40), 1.0001 * rates)
    omega = omega[(low <= omega) & (omega <= high)]
    wanted, states = (
        ReducedModel(own.A, own.B, np.eye(own.order), dt=own.dt).frequency_response(omega)
        for own in (working, rom)
    )
    given = np.concatenate([states, np.tile(np.eye(rom.B.shape[1]), (len(omega), 1, 1))], axis=1)
    given, wanted = (np.hstack([*X.real, *X.imag]) for X in (given, wanted))
    sizes = np.linalg.norm(given, axis=1)[:, None] + 1e-300
    return (np.linalg.lstsq((given / sizes).T, wanted.T, rcond=None)[0] / sizes).T
