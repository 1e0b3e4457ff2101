"""A simulation of any kind of model. Only a full model starts MPI."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pmor_parallel.analysis.small_nonlinear import simulate_small_nonlinear
from pmor_parallel.analysis.small_simulation import simulate_small
from pmor_parallel.analysis.small_varying import simulate_small_parametric
from pmor_parallel.core.basis import Alone
from pmor_parallel.core.errors import InputError
from pmor_parallel.core.fixing import Course
from pmor_parallel.core.nonlinear import NonlinearModel
from pmor_parallel.core.parametric import ParametricModel
from pmor_parallel.core.progress import Monitor
from pmor_parallel.core.reduced import ReducedModel
from pmor_parallel.core.result import Result
from pmor_parallel.core.simulation import DEFAULT_RTOL, Drive, Simulation, check_times
from pmor_parallel.formats import nonlinear_models, results
from pmor_parallel.formats.inputs import signals_of
from pmor_parallel.formats.parametric_models import ARRAYS, DESCRIPTION
from pmor_parallel.formats.responses import check_targets, save_simulation
from pmor_parallel.jobs.description import Model
from pmor_parallel.jobs.python_model import with_function

if TYPE_CHECKING:
    from pmor_parallel.linalg.communicator import Communicator


@dataclass(frozen=True)
class Request:
    input: Any
    end: float
    steps: int | None = None
    states: bool = False
    rtol: float = DEFAULT_RTOL
    #: For a parametric model: a number or a formula in t for each parameter.
    at: Mapping[str, Any] | None = None
    initial_state: str | None = None

    def __post_init__(self) -> None:
        check_times(self.end, self.steps)
        if not isinstance(self.rtol, Real) or not 1e-10 <= self.rtol <= 0.1:
            raise InputError(f"rtol must be from 1e-10 to 0.1, not {self.rtol!r}.")

    def drive(self, inputs: int, dt: float, names: Sequence[str] = ()) -> Drive:
        signals, notes = signals_of(self.input, self.end, names)
        drive = Drive(signals, inputs, self.end, self.steps, dt)
        drive.warnings += notes
        return drive

    def require_no_parameters(self) -> None:
        if self.at or self.initial_state is not None:
            raise InputError(
                "This model has no parameters, so it takes no --at or --initial-state."
            )


def simulate_model(model: Any, request: Request, monitor: Monitor | None = None) -> Simulation:
    """Collective for a system."""
    if isinstance(model, ReducedModel):
        return _of_small(model, request, request.drive(model.B.shape[1], model.dt))
    if isinstance(model, Result):
        simulation = _of_result(model, request)
        if model.basis is None or simulation.x is None:
            return simulation
        x = model.basis.rebuild(simulation.x, simulation.u)
        return replace(simulation, x=x, state_range=model.basis.rows)
    from pmor_parallel.analysis.nonlinear_simulation import simulate_nonlinear
    from pmor_parallel.analysis.simulation import simulate_system
    from pmor_parallel.analysis.varying import simulate_parametric
    from pmor_parallel.linalg.communicator import Communicator
    from pmor_parallel.systems.lti import LTISystem, origin_of
    from pmor_parallel.systems.nonlinear import NonlinearSystem, dynamics_of
    from pmor_parallel.systems.parametric import ParametricSystem

    if not isinstance(model, LTISystem):
        raise InputError(f"Expected a system, a model or a result, not a {type(model).__name__}.")
    origin = origin_of(model)
    with Communicator(model.comm).shared_errors():
        drive = request.drive(model.inputs, model.dt, origin.input_names)
    drive.warnings += origin.notes
    if isinstance(model, ParametricSystem):
        course, state = Course.checked(model.parameters, request.at), request.initial_state
        return simulate_parametric(
            model, course, state, drive, request.states, request.rtol, monitor or Monitor()
        )
    request.require_no_parameters()
    if isinstance(model, NonlinearSystem):
        return simulate_nonlinear(dynamics_of(model), drive, request.rtol, request.states)
    return simulate_system(model, drive, request.states, request.rtol, monitor)


def is_reduced(name: str) -> bool:
    """Whether it is a result's folder, or a rom.mat."""
    if os.path.isdir(name):
        return all(os.path.isfile(Path(name, file)) for file in (results.ROM, results.REPORT))
    return os.path.basename(name) == results.ROM and os.path.isfile(name)


def run_reduced(
    model: Model, request: Request, table: Path, states: Path | None, function: str | None = None
) -> Simulation:
    if model != Model(model.name):
        raise InputError("A reduced model keeps the time step and damping that it was made with.")
    _check(model, request, table, states)
    path = Path(model.name)
    folder = path if path.is_dir() else path.parent
    if is_reduced(str(folder)):
        result = with_function(results.load_result(folder), function)
        simulation, names = _of_result(result, request), result.details.get("output_names")
        basis = result.basis
    elif function:
        raise InputError("--function needs the result's whole folder, not its rom.mat alone.")
    elif states:
        raise InputError("--states needs the result's whole folder, made with --save-basis.")
    else:
        simulation, names, basis = simulate_model(results.load_rom(path), request), None, None
    save_simulation(simulation, names or (), table, states, Alone(), basis)
    return simulation


def run_full(
    model: Model,
    request: Request,
    table: Path,
    states: Path | None,
    comm: Communicator,
    monitor: Monitor | None,
) -> Simulation:
    """Collective."""
    from pmor_parallel.jobs.loading import load_system
    from pmor_parallel.systems.lti import origin_of

    comm.on_root(_check, model, request, table, states)
    with load_system(model, comm) as system:
        simulation = simulate_model(system, request, monitor)
    save_simulation(simulation, origin_of(system).output_names, table, states, comm)
    return simulation


def _check(model: Model, request: Request, table: Path, states: Path | None) -> None:
    kept = (
        results.ROM,
        results.REPORT,
        *results.BASIS_FILES,
        DESCRIPTION,
        ARRAYS,
        *nonlinear_models.FILES,
    )
    sources = [model.name, *request.input, *(os.path.join(model.name, name) for name in kept)]
    check_targets([path for path in (table, states) if path], sources)


def _of_small(model: ReducedModel, request: Request, drive: Drive) -> Simulation:
    if isinstance(model, ParametricModel):
        course, state = Course.checked(model.parameters, request.at), request.initial_state
        return simulate_small_parametric(model, course, state, drive, request.states)
    request.require_no_parameters()
    if isinstance(model, NonlinearModel):
        if model.needs_function:
            raise InputError("This model needs its Python function: call with_function(f) on it.")
        return simulate_small_nonlinear(model.equations, drive, request.states)
    return simulate_small(model, drive, request.states)


def _of_result(result: Result, request: Request) -> Simulation:
    """With the reduced states, which are yet to be rebuilt."""
    rom = result.rom
    if request.states and result.basis is None:
        raise InputError(
            "This result has no basis to rebuild the full state from. "
            "Reduce the model again with --save-basis."
        )
    drive = request.drive(rom.B.shape[1], rom.dt, result.details.get("input_names") or ())
    simulation = _of_small(rom, request, drive)
    if request.states and drive.is_differentiated:
        lack = "the rebuilt states lack the part that follows the input's derivatives"
        return replace(simulation, warnings=(*simulation.warnings, lack))
    return simulation
