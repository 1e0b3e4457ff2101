"""Simulating a small nonlinear model. Nothing here needs MPI."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from pmor_parallel.core.errors import InputError, NumericalError
from pmor_parallel.core.nonlinear import Equations
from pmor_parallel.core.simulation import DIVERGED, Drive, Simulation, Stretch

_RTOL = 1e-7
# A state has left the trained region when it is outside by this share of the region's size.
_OUTSIDE = 0.15


class DivergedError(NumericalError):
    def __init__(self, time: float) -> None:
        super().__init__(
            f"The simulation diverged at t = {time:.6g}. The input may be too large for the "
            "model, or for what a reduced one was trained on."
        )
        self.time = time

    def __reduce__(self) -> tuple:
        return DivergedError, (self.time,)


def simulate_small_nonlinear(model: Equations, drive: Drive, keeps_states: bool) -> Simulation:
    linear, u = model.linear, drive.values()
    z = _integrated(model, drive) if linear.order else np.zeros((len(u), 0))
    if model.region is not None and linear.order:
        low, high = model.region
        excess = np.linalg.norm(np.maximum(np.maximum(low - z, z - high), 0.0), axis=1)
        if (is_outside := excess > _OUTSIDE * np.linalg.norm(high - low)).any():
            drive.warnings.append(
                f"from t = {drive.times[is_outside][0]:.6g} the state is outside the region that "
                "the model was trained on, so the outputs may be wrong"
            )
    y = model.offset + z @ linear.C.T + u @ linear.D.T
    simulation = Simulation(drive.times, y, u, warnings=tuple(drive.warnings))
    return replace(simulation, x=z, state_range=range(linear.order)) if keeps_states else simulation


def _integrated(model: Equations, drive: Drive) -> np.ndarray:
    linear, times = model.linear, drive.times
    try:
        inverse = np.linalg.inv(linear.E)
    except np.linalg.LinAlgError as error:
        raise InputError("This reduced model cannot be simulated: its E is singular.") from error
    if drive.impulse.any() and model.N is not None:
        raise InputError("An impulse has no meaning for a model in which inputs multiply states.")
    z = model.start + inverse @ linear.B @ drive.impulse
    states, scale = np.tile(z, (len(times), 1)), _state_scale(model, drive, z)
    for stretch in drive.stretches():
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            z = _across(stretch, model, inverse, z, scale, times, states)
    return states


def _across(
    stretch: Stretch,
    model: Equations,
    inverse: np.ndarray,
    z: np.ndarray,
    scale: float,
    times: np.ndarray,
    states: np.ndarray,
) -> np.ndarray:
    """Fills in the states at the times that it passes, and returns the last."""
    from scipy.integrate import LSODA

    solver = LSODA(
        lambda t, z: inverse @ model.rate(z, stretch.input(t)),
        stretch.start,
        z,
        stretch.end,
        max_step=stretch.longest_step,
        rtol=_RTOL,
        atol=_RTOL * scale,
        jac=lambda t, z: inverse @ model.jacobian(z, stretch.input(t)),
    )
    done = int(np.searchsorted(times, stretch.start, "right"))
    while solver.status == "running":
        before = solver.t
        solver.step()
        has_stalled = solver.status == "running" and solver.t - before < 1e-14 * before
        if solver.status == "failed" or has_stalled or not abs(solver.y).max() < DIVERGED:
            raise DivergedError(before)
        if done < len(times) and times[done] <= solver.t:
            reached = int(np.searchsorted(times, solver.t, "right"))
            states[done:reached], done = solver.dense_output()(times[done:reached]).T, reached
    return solver.y


def _state_scale(model: Equations, drive: Drive, z: np.ndarray) -> float:
    """A tenth of the size that one implicit step over the whole time gives the state."""
    u = abs(drive.values()).max(axis=0)
    pencil = model.linear.E / drive.end - model.jacobian(z, 0 * u)
    loads = np.column_stack([model.rate(z, 0 * u), model.linear.B * u])
    if not (np.isfinite(pencil).all() and np.isfinite(loads).all()):
        raise DivergedError(0.0)
    moves = np.linalg.lstsq(pencil, loads, rcond=None)[0]
    return 0.1 * float(max(abs(moves).max(), abs(z).max())) or 1e-12
