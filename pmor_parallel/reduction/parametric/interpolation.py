"""Balanced truncation at nodes, and interpolation of the transfer functions between them.

Baur and Benner, at – Automatisierungstechnik 57 (2009). The error is at most the local one times
the Lebesgue constant, plus the remainder of the interpolation.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pmor_parallel.analysis.peak import gains
from pmor_parallel.analysis.response import Response, sampling
from pmor_parallel.core.errors import InputError
from pmor_parallel.core.interpolants import Interpolant
from pmor_parallel.core.options import Options
from pmor_parallel.core.parametric import InterpolatedModel
from pmor_parallel.core.progress import Convergence, RunLog
from pmor_parallel.linalg.shifted import Sides
from pmor_parallel.reduction.outcome import Outcome
from pmor_parallel.reduction.parametric.local_models import Local, local_models
from pmor_parallel.reduction.parametric.points import point_runner
from pmor_parallel.reduction.parametric.setting import (
    MOST_POINTS,
    ParametricSetting,
    parametric_setting,
    tensor_grid,
)
from pmor_parallel.systems.family import Family
from pmor_parallel.systems.samples import Site, batches, factorize_at, ports_at

# The point counts tried for a tolerance, and the share of it that each local model may use.
_COUNTS, _LOCAL_SHARE = (3, 6, 10, 15, 22, 32, 48), 0.3
_PROBES = 16
# Solves see the remainder only at some places.
_MARGIN = 1.3


def bt_interpolation(family: Family, options: Options, log: RunLog) -> Outcome:
    """Collective."""
    kind, box = options.interpolation, family.box
    if kind == "hermite" and len(box) > 1:
        raise InputError("Hermite interpolation takes one parameter. Use lagrange or sparse-grid.")
    if options.order is not None and not options.points:
        raise InputError("Here the order is that of each local model, so give --points too.")
    counts = (
        [options.points] if options.points else [k for k in _COUNTS if k ** len(box) <= MOST_POINTS]
    )
    record = Convergence("interpolation", True, "the local models are done")
    record.advice = "Use the default method, which needs far fewer states."
    with parametric_setting(family, options, log) as setting:
        for count in counts or _COUNTS[:1]:
            grid = tensor_grid(kind, count, len(box))
            share = 1.0 if options.points else _LOCAL_SHARE / grid.lebesgue_constant
            with log.phase("local models"), point_runner(setting, len(grid.nodes)) as runner:
                points, slope = box.from_unit(grid.nodes), (kind == "hermite") / count
                found = local_models(runner, points, tightened(options, share), slope)
            outcome, is_met = interpolated(setting, "bt-interpolation", grid, found, record)
            if options.points or is_met:
                break
        else:
            record.stop(False, f"{count} points for each parameter do not meet the tolerance")
    log.details["tolerance_is_local"] = bool(options.points)
    return outcome


def tightened(options: Options, share: float) -> Options:
    return replace(
        options, tol=options.tol and share * options.tol, rtol=options.rtol and share * options.rtol
    )


def frequencies_of(found: list[Local], options: Options) -> np.ndarray:
    """Enough to draw every local model. Not collective."""
    rates = abs(np.concatenate([local.model.poles() for local in found]))
    rates = rates[rates > 0] if rates.any() else np.ones(1)
    low, high = options.band or (0.0, np.inf)
    if not low and not all(local.stable for local in found):
        low = rates.min() / 10
    shift = float(np.sqrt(rates.min() * rates.max()))
    responses = [Response(local.model, shift) for local in found[:: 1 + len(found) // 12]]
    return sampling((low, min(high, 100 * max(rates.max(), low))), rates.min() / 30, responses)


def interpolated(
    setting: ParametricSetting,
    method: str,
    grid: Interpolant,
    found: list[Local],
    record: Convergence,
    surplus: float = 0.0,
) -> tuple[Outcome, bool]:
    """The outcome, and whether its estimate meets the tolerance at each point. Collective."""
    family, log, options = setting.family, setting.log, setting.options
    rom = InterpolatedModel(family.box, grid, [local.model for local in found])
    with log.phase("error"):
        remainder, relative = _remainder(setting, rom, found)
    local = max(options.tol or 0.0, 0.0) if options.points or options.level else 0.0
    local = max(local, *(x.bound for x in found))
    bound = local * grid.lebesgue_constant + max(remainder, surplus)
    local_share = max(x.bound / (x.gain or np.inf) for x in found) * grid.lebesgue_constant
    record.residuals.append(relative + local_share if options.rtol else bound)
    log.details |= {
        "samples": [family.box.named(point) for point in family.box.from_unit(grid.nodes)],
        "local_orders": [x.model.order for x in found],
        "lebesgue_constant": grid.lebesgue_constant,
        "remainder": max(remainder, surplus),
    }
    if not (stable := all(x.stable for x in found)):
        log.warn("The model is not stable at some points, and the result has those poles at all.")
    outcome = Outcome(
        rom=rom,
        method=method,
        convergence=record,
        solver=found[0].solver,
        bound=bound,
        bound_kind="estimate",
        gain=max(x.gain for x in found) or None,
        stable=stable,
        is_judged=True,
    )
    return outcome, record.residuals[-1] <= setting.tolerance


def _remainder(
    setting: ParametricSetting, rom: InterpolatedModel, found: list[Local]
) -> tuple[float, float]:
    """The largest error that solves show, and the largest over the gain there.

    They are made far from the nodes, at the frequencies where G bends most with the parameters.
    """
    family, solver = setting.family, setting.solver
    sites, expected, sizes = family.comm.on_root(_probes, rom, found, setting.options)
    values = []
    for batch in (sites[part] for part in batches(len(sites), solver.groups)):
        factorize_at(family, solver, batch)
        ports = [ports_at(family, site.point) for site in batch]
        solved = solver.solve([Sides(B, B.columns(slice(0))) for B, _ in ports])
        for site, (_, Ct), (X, _) in zip(batch, ports, solved, strict=True):
            values.append(family.summed(family.D, site.point) - Ct.dot(X))
    errors = _MARGIN * gains(np.array(values) - expected)
    return family.comm.broadcast((float(errors.max()), float((errors / (sizes + 1e-300)).max())))


def _probes(
    rom: InterpolatedModel, found: list[Local], options: Options
) -> tuple[list[Site], np.ndarray, np.ndarray]:
    box, grid, omega = rom.parameters, rom.interpolant, frequencies_of(found, options)
    points = np.vstack([box.corners(), box.scattered(100 * len(box), 0)])
    # A rival with a node less along each axis, through this model's own values.
    coarser = [(sign, tuple(max(k - 1, 1) for k in counts)) for sign, counts in grid.grids]
    rival = Interpolant("lagrange" if grid.kind == "hermite" else grid.kind, coarser)
    own, at_nodes = (
        rom.frequency_response(omega, **dict(zip(box.names, where.T, strict=True)))
        for where in (points, box.from_unit(rival.nodes))
    )
    doubts = own - np.tensordot(rival.weights(box.to_unit(points))[..., 0], at_nodes, 1)
    sizes, units = gains(own).max(axis=1), box.to_unit(points)
    distances = np.linalg.norm(units[:, None] - grid.nodes, axis=2).min(axis=1)
    merits = gains(doubts).max(axis=1) / (sizes + 1e-300 if options.rtol else 1.0) + 1e-300
    # Each next probe is the farthest from the nodes and the other probes, weighted by its doubt.
    chosen: list[int] = []
    for _ in range(min(_PROBES, len(points))):
        chosen.append(int(np.argmax(distances * np.sqrt(merits))))
        distances = np.minimum(distances, np.linalg.norm(units - units[chosen[-1]], axis=1))
    tops = [int(np.argmax(gains(doubts[k]))) for k in chosen]
    sites = [Site(1j * omega[top], points[k]) for k, top in zip(chosen, tops, strict=True)]
    return sites, own[chosen, tops], sizes[chosen]
