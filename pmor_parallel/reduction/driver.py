"""Running a method on a system, and checking what comes back."""

from __future__ import annotations

import time
from collections.abc import Callable

from pmor_parallel.core.errors import ConvergenceError
from pmor_parallel.core.options import Options
from pmor_parallel.core.progress import RunLog
from pmor_parallel.core.result import Result
from pmor_parallel.linalg import memory
from pmor_parallel.linalg.petsc_options import parse_petsc_options, petsc_options
from pmor_parallel.linalg.versions import versions
from pmor_parallel.reduction.balancing.bt import balanced_truncation
from pmor_parallel.reduction.descriptor import with_finite_part
from pmor_parallel.reduction.interpolation.irka import irka
from pmor_parallel.reduction.interpolation.krylov import krylov, pade
from pmor_parallel.reduction.modal.truncation import modal_truncation
from pmor_parallel.reduction.outcome import Outcome
from pmor_parallel.systems.lti import LTISystem, StateSpace, matrices_of, origin_of

_METHODS: dict[str, Callable[[StateSpace, Options, RunLog], Outcome]] = {
    "auto": balanced_truncation,
    "bt": balanced_truncation,
    "modal": modal_truncation,
    "pade": pade,
    "krylov": krylov,
    "irka": irka,
}


def reduce_system(system: LTISystem, options: Options, log: RunLog) -> Result:
    """Collective. A result that misses the request is raised inside a `ConvergenceError`."""
    matrices, origin = matrices_of(system), origin_of(system)
    comm = matrices.comm
    started = time.perf_counter() - sum(log.phase_seconds.values())
    log.warnings[:0] = origin.notes
    with petsc_options(parse_petsc_options(options.petsc_options)):
        outcome = with_finite_part(_METHODS[options.method], matrices, options, log)
    failure = _failure(outcome, options)
    if failure:
        log.warn(failure)
    details = {
        "ranks": comm.size,
        "seconds": time.perf_counter() - started,
        "peak_memory_mib": comm.gather(round(memory.peak_mib(), 1)),
        "gain": outcome.gain,
        "model": origin.name,
        "input_checksums": origin.checksums,
        "options": options.as_dict(),
        "versions": versions(),
        "phase_seconds": log.phase_seconds,
        "convergence": outcome.convergence.as_dict(),
        **log.details,
    }
    result = Result(
        rom=outcome.rom,
        method=outcome.method,
        solver=outcome.solver,
        n=system.n,
        hsv=outcome.hsv,
        error_bound=outcome.bound if outcome.convergence.converged else None,
        bound_kind=outcome.bound_kind if outcome.convergence.converged else None,
        stable=outcome.stable,
        converged=not failure,
        warnings=tuple(log.warnings),
        details=details,
    )
    result = comm.broadcast(result)
    if failure:
        raise ConvergenceError(failure, result)
    return result


def _failure(outcome: Outcome, options: Options) -> str | None:
    if not outcome.convergence.converged:
        return outcome.convergence.complaint()
    tolerance = options.tolerance(outcome.gain)
    if tolerance and outcome.bound is not None and outcome.bound > tolerance:
        return outcome.failure or (
            f"The tolerance {tolerance:.3g} is out of reach in double precision: the bound "
            f"stops at {outcome.bound:.3g}. Ask for less."
        )
    return outcome.failure
