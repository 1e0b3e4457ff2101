"""Balanced truncation: Moore, IEEE Trans. Automat. Control 26 (1981).

The error is at most twice the sum of the discarded Hankel singular values: Enns, Proc. CDC
(1984), and Glover, Int. J. Control 39 (1984).
"""

from __future__ import annotations

from contextlib import ExitStack

from pmor_parallel.core.errors import NumericalError, UnstableModelError
from pmor_parallel.core.options import Options
from pmor_parallel.core.progress import RunLog
from pmor_parallel.equations.adi import AdiIteration
from pmor_parallel.linalg.lifetime import destroying
from pmor_parallel.linalg.pencil import SparsePencil
from pmor_parallel.linalg.shifted import SolveSettings
from pmor_parallel.reduction.balancing.truncation import truncate
from pmor_parallel.reduction.outcome import Outcome
from pmor_parallel.systems.lti import StateSpace
from pmor_parallel.systems.scaling import equilibrated
from pmor_parallel.systems.structure import mass_is_definite, refuse_empty_mass_rows


def balanced_truncation(given: StateSpace, options: Options, log: RunLog) -> Outcome:
    """Collective."""
    refuse_empty_mass_rows(given.E)
    settings = SolveSettings(options.linear_solver, options.group_size)
    with ExitStack() as resources:
        with log.phase("analysis"):
            system = resources.enter_context(destroying(equilibrated(given)))
            pencil = resources.enter_context(destroying(SparsePencil(system.A, system.E, settings)))
        try:
            with log.phase("analysis"):
                adi = AdiIteration(pencil, system.B, system.Ct, log.monitor, options.max_iterations)
            is_indefinite = pencil.definiteness() in (0, 1)
            cut = truncate(system, adi, options, log, system.Ct.dot(adi.steady_state) + system.D)
        except NumericalError:
            mass_is_definite(system.E, settings)
            raise
        if not adi.record.converged:
            mass_is_definite(system.E, settings)
        if is_indefinite and mass_is_definite(system.E, settings):
            raise UnstableModelError(
                "The model is unstable: E is positive definite, but A is not negative "
                "definite. ADI needs a stable model."
            )
        log.details["linear_solver"] = pencil.record()
        log.details["factor_columns"] = [adi.right.width, adi.left.width]
    return Outcome(
        rom=cut.rom,
        method="bt",
        convergence=adi.record,
        hsv=cut.hsv,
        bound=cut.bound,
        bound_kind="estimate",
        gain=cut.gain,
    )
