"""The methods and their options, declared once. Flags and validation derive from this."""

from __future__ import annotations

import cmath
import difflib
import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from pmor_parallel.core.errors import InputError

DEFAULT_RTOL = 1e-4
SPARSE_SOLVERS = ("adi", "galerkin-adi", "krylov", "extended-krylov")
LINEAR_SOLVERS = ("auto", "mumps", "superlu_dist", "cholmod", "umfpack", "petsc", "amg")


@dataclass(frozen=True)
class Declaration:
    """What an option holds. Numbers must be positive, unless `least` says otherwise."""

    kind: type
    help: str
    #: A name for each value that the option takes.
    values: tuple[str, ...] = ()
    choices: tuple[str, ...] = ()
    least: float | None = None
    may_be_infinite: bool = False
    #: Whether it takes one value or more.
    is_list: bool = False


@dataclass(frozen=True)
class Method:
    """A reduction method, with the options that it takes beside the common ones."""

    summary: str
    options: tuple[str, ...]


# Facts about the model rather than requests, so they are given where the model is loaded.
TIME_STEP = Declaration(
    float, "the time step of a discrete-time model; 0 if continuous", ("T",), least=0
)
RAYLEIGH = Declaration(
    float, "give a structure the damping ALPHA M + BETA K", ("ALPHA", "BETA"), least=0
)
MODAL_DAMPING = Declaration(
    float, "give every mode of a structure this damping ratio, such as 0.02", ("ZETA",), least=0
)

_COMMON = (
    "method",
    "order",
    "tol",
    "rtol",
    "band",
    "save_basis",
    "linear_solver",
    "group_size",
    "petsc_options",
)
_KEEP = "keep_second_order"
_SAMPLES = ("points", "at")
_SOLVERS = ("solver", "max_iterations", "linear_solver", "group_size", "petsc_options")
_TRIALS = ("train", "test", "t_end")
_EXPANDING = (*_TRIALS, "equilibrium_input", "expansion_points", "moments")
# These change the equations, so they are held to no tolerance unless one is asked for.
_APPROXIMATING = ("tpwl", "quadratic", "bilinear", "variational")
VERIFYING = ("tol", "rtol", "band", "test", "t_end", "linear_solver", "group_size", "petsc_options")
_BALANCING = ("solver", "unstable", "balancing_free", "max_iterations")
_GRAMIANS = ("solver", "max_iterations")
#: The method that keeps each property.
PRESERVERS = {"dc": "spa", "passivity": "positive-real", "minimum-phase": "stochastic"}

METHODS = {
    "auto": Method("chosen from the model", (*_BALANCING, _KEEP, *_TRIALS, "preserve")),
    "bt": Method("balanced truncation", (*_BALANCING, _KEEP, "projection", *_SAMPLES, *_TRIALS)),
    "spa": Method("balanced, and exact at s = 0", (*_GRAMIANS, "preserve")),
    "hankel": Method("the best in the Hankel norm", _GRAMIANS),
    "lqg": Method("for control, with a reduced controller", _GRAMIANS),
    "positive-real": Method("balanced, and keeps passivity", (*_GRAMIANS, "preserve")),
    "bounded-real": Method("balanced, and keeps the gain under 1", _GRAMIANS),
    "stochastic": Method("bounds the relative error", (*_GRAMIANS, "preserve")),
    "frequency-limited": Method("balanced on a band", (*_GRAMIANS, "variant")),
    "time-limited": Method("balanced on a span of time", (*_GRAMIANS, "variant", "t_end")),
    "modal": Method("modal truncation", ("select", "static_correction", "max_iterations", _KEEP)),
    "guyan": Method("static condensation", ("masters", _KEEP)),
    "craig-bampton": Method("static shapes and fixed-interface modes", ("masters", _KEEP)),
    "pade": Method("Padé approximation at one point", ("expansion_points", "moments")),
    "krylov": Method(
        "moment matching at several points",
        ("expansion_points", "moments", "projection", "tangential", "max_iterations", _KEEP),
    ),
    "irka": Method(
        "H2-optimal interpolation",
        ("solver", "max_iterations", "expansion_points", "projection", "derivatives", *_SAMPLES),
    ),
    "greedy": Method("the default for a parametric model", ("projection",)),
    "multi-moment": Method(
        "moment matching in s and the parameters",
        ("expansion_points", "moments", "projection", *_SAMPLES),
    ),
    "bt-interpolation": Method(
        "interpolation between local models",
        ("solver", "max_iterations", "points", "interpolation"),
    ),
    "sparse-grid": Method(
        "the same on a sparse grid", ("solver", "max_iterations", "level", "grid")
    ),
    "pod-deim": Method(
        "the default for a nonlinear model", (*_TRIALS, "basis", "deim_points", "sampling")
    ),
    "pod": Method("the same, but it evaluates every nonlinear term", (*_TRIALS, "basis")),
    "tpwl": Method("linear pieces along the trajectories", (*_TRIALS, "pieces")),
    "linearize": Method(
        "any linear method, at an equilibrium", (*_TRIALS, "equilibrium_input", "linear_method")
    ),
    "quadratic": Method("Taylor expansion to second order", _EXPANDING),
    "bilinear": Method("Carleman bilinearization", _EXPANDING),
    "variational": Method("a cascade of linear systems", (*_EXPANDING, "degree", "bases")),
    "formal-linear": Method(
        "a few nonlinear terms as ports", (*_TRIALS, "equilibrium_input", "solver")
    ),
}


def _option(default: Any, kind: type, help: str, *values: str, **more: Any) -> Any:
    return field(default=default, metadata={"declaration": Declaration(kind, help, values, **more)})


@dataclass(frozen=True)
class Options:
    """A request for a reduction. `Options.checked` makes one from a user's values."""

    method: str = _option("auto", str, "the reduction method", choices=tuple(METHODS))
    order: int | None = _option(None, int, "the number of states to keep", "R", least=0)
    tol: float | None = _option(None, float, "the largest error allowed, absolute", "T")
    rtol: float | None = _option(
        None, float, "the largest error allowed, over the peak gain (default 1e-4)", "T"
    )
    band: tuple[float, float] | None = _option(
        None, float, "the frequencies of interest, in rad/s", "LOW", "HIGH",
        least=0, may_be_infinite=True,
    )  # fmt: skip
    preserve: str | None = _option(
        None, str, "a property that the result must keep", choices=tuple(PRESERVERS)
    )
    variant: str = _option(
        "auto", str, "of a limited balancing: auto repairs an unstable result",
        choices=("auto", "plain", "stable"),
    )  # fmt: skip
    solver: str = _option(
        "auto",
        str,
        "the solver for the Gramians",
        choices=("auto", *SPARSE_SOLVERS, "sign", "hsign"),
    )
    unstable: str = _option(
        "balance", str, "for unstable poles: use frequency-domain Gramians, or split them off",
        choices=("balance", "split"),
    )  # fmt: skip
    balancing_free: bool = _option(False, bool, "project with orthonormal bases")
    select: str = _option(
        "auto", str, "which modes to keep", choices=("auto", "slowest", "band", "dominant")
    )
    static_correction: bool = _option(True, bool, "make the gain at s = 0 exact, through D")
    expansion_points: tuple[complex, ...] | None = _option(
        None, complex, "where to match moments, such as 0, 1e3j or inf", "S", is_list=True
    )
    moments: int | None = _option(
        None, int, "the blocks to take at each point, in place of an order or tolerance", "K"
    )
    projection: str = _option(
        "auto", str, "one-sided keeps passivity; two-sided matches twice the moments",
        choices=("auto", "one-sided", "two-sided"),
    )  # fmt: skip
    tangential: bool = _option(False, bool, "match only the main direction at each point")
    keep_second_order: bool | None = _option(
        None, bool, "return M, Damping and K (the default of modal, guyan and craig-bampton)"
    )
    masters: tuple[int, ...] | None = _option(
        None, int, "the degrees of freedom to keep, counted from 1", "DOF", is_list=True
    )
    points: int | None = _option(None, int, "the sample points along each parameter", "K")
    at: tuple[str, ...] | None = _option(
        None, str, "the sample points, each such as a=1,b=0.5", "POINT", is_list=True
    )
    derivatives: bool = _option(False, bool, "match the Hessian in the parameters too")
    interpolation: str = _option(
        "lagrange",
        str,
        "between the local models",
        choices=("lagrange", "hermite", "rational", "sinc"),
    )
    level: int | None = _option(None, int, "of the sparse grid (default: it adapts)", "L")
    grid: str = _option("chebyshev", str, "the sparse grid's kind", choices=("chebyshev", "linear"))
    train: tuple[str, ...] | None = _option(
        None, str, "inputs to learn from: formulas in t, with ; between those of one run", "EXPR",
        is_list=True,
    )  # fmt: skip
    test: str | None = _option(None, str, "the input that the error is measured on", "EXPR")
    t_end: float | None = _option(None, float, "the span of time that matters", "T")
    basis: str = _option(
        "pod", str, "from the snapshots, or empirical Gramians", choices=("pod", "empirical")
    )
    deim_points: int | None = _option(
        None, int, "the entries of each nonlinear term to evaluate (default: twice the order)", "K"
    )
    sampling: str = _option("qdeim", str, "how they are chosen", choices=("qdeim", "deim"))
    pieces: int | None = _option(None, int, "the linear models to blend (default 40)", "K")
    equilibrium_input: tuple[float, ...] | None = _option(
        None, float, "expand where this constant input leaves the model (default 0)", "U",
        least=-math.inf, is_list=True,
    )  # fmt: skip
    linear_method: str = _option(
        "bt", str, "for the linearization", choices=("bt", "modal", "pade", "krylov", "irka")
    )
    degree: int = _option(3, int, "the stages of the cascade, 2 or 3", "K")
    bases: str = _option(
        "merged", str, "one basis for all stages, or one for each", choices=("merged", "separate")
    )
    save_basis: bool = _option(False, bool, "keep V, to rebuild the full state as x ≈ V x_r")
    max_iterations: int | None = _option(None, int, "the most steps that a solver may take", "K")
    linear_solver: str = _option(
        "auto", str, "a sparse direct solver, or multigrid", choices=LINEAR_SOLVERS
    )
    group_size: int | None = _option(
        None, int, "the ranks that share one factorization (default: by its size)", "N"
    )
    petsc_options: str = _option("", str, "options for PETSc, as one quoted string", "TEXT")

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> Options:
        """Validate a user's values. None stands for the default."""
        for name in given:
            if name not in DECLARATIONS:
                close = difflib.get_close_matches(name, DECLARATIONS, 1)
                hint = f"Did you mean {close[0]}?" if close else f"Use {', '.join(DECLARATIONS)}."
                raise InputError(f"There is no option {name}. {hint}")
        values = {name: checked(name, value) for name, value in given.items() if value is not None}
        goals = [name for name in ("order", "tol", "rtol", "moments") if name in values]
        if len(goals) > 1:
            raise InputError(f"Give only one of {' and '.join(goals)}.")
        is_condensation = values.get("method") == "guyan" and "masters" in values
        if is_condensation and "order" in values:
            raise InputError("For guyan the masters set the order. Give only one of the two.")
        is_interpolation = values.get("method") == "irka" and "expansion_points" in values
        has_goal = goals or values.get("select") == "band" or is_condensation or is_interpolation
        has_goal = has_goal or values.get("method") in _APPROXIMATING
        options = cls(**values) if has_goal else cls(**values, rtol=DEFAULT_RTOL)
        for name, value in values.items():
            if name not in options.applicable and value != getattr(cls, name):
                raise InputError(f"{name} does not apply to the method {options.method}.")
        if options.band and not options.band[0] < options.band[1]:
            raise InputError(f"band must run from a lower to a higher frequency: {options.band}.")
        if options.select == "band" and not options.band:
            raise InputError("To select the modes in a band, give the band.")
        if options.preserve and options.method not in ("auto", PRESERVERS[options.preserve]):
            raise InputError(f"To preserve {options.preserve}, use {PRESERVERS[options.preserve]}.")
        if options.method == "frequency-limited" and not options.band:
            raise InputError("frequency-limited needs the band, as --band LOW HIGH.")
        if options.method == "time-limited" and not options.t_end:
            raise InputError("time-limited needs the span of time, as --t-end T.")
        if options.at and options.points:
            raise InputError("Give only one of at and points.")
        if is_interpolation and "order" in values:
            raise InputError(
                "For irka the expansion_points set the order. Give only one of the two."
            )
        if options.method == "pade" and len(options.expansion_points or ()) > 1:
            raise InputError("pade expands at one point. For several, use the method krylov.")
        return options

    @classmethod
    def for_solvers(cls, given: Mapping[str, Any], rtol: float | None) -> Options:
        """Validate the options of a call that solves an equation and reduces nothing."""
        if unknown := [name for name in given if name not in _SOLVERS]:
            raise InputError(f"There is no option {unknown[0]} here. Use {', '.join(_SOLVERS)}.")
        return cls.checked({**given, "rtol": rtol})

    @classmethod
    def for_verifying(cls, given: Mapping[str, Any]) -> Options:
        """Validate the options of a verification, which has no tolerance unless one is given."""
        if unknown := [name for name in given if name not in VERIFYING]:
            raise InputError(f"There is no option {unknown[0]} here. Use {', '.join(VERIFYING)}.")
        return replace(cls.checked(given), rtol=given.get("rtol"))

    def tolerance(self, gain: float | None) -> float | None:
        """The largest error allowed at this peak gain; None if an order was asked for."""
        return self.tol if self.rtol is None else self.rtol * (gain or 0.0)

    @property
    def applicable(self) -> tuple[str, ...]:
        inner = METHODS[self.linear_method].options if self.method == "linearize" else ()
        return tuple(dict.fromkeys(_COMMON + METHODS[self.method].options + inner))

    def as_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.applicable}


DECLARATIONS: dict[str, Declaration] = {
    option.name: option.metadata["declaration"] for option in fields(Options)
}


def checked(name: str, value: Any) -> Any:
    """One option's value, in its declared type."""
    if name == "at":
        points = value if isinstance(value, list | tuple) else [value]
        value = [_point_as_text(point) if isinstance(point, Mapping) else point for point in points]
    if name in ("train", "test"):
        value = (
            [*map(_as_formula, value)] if isinstance(value, list | tuple) else _as_formula(value)
        )
    return checked_as(name, DECLARATIONS[name], value)


def _as_formula(value: Any) -> Any:
    return repr(float(value)) if isinstance(value, numbers.Real) else value


def _point_as_text(point: Mapping[str, Any]) -> str:
    return ",".join(f"{name}={value}" for name, value in point.items())


def checked_as(name: str, declared: Declaration, value: Any) -> Any:
    """The value of anything that is declared: one, a pair or a list."""
    if declared.is_list:
        is_single = isinstance(value, str | numbers.Number) or not hasattr(value, "__iter__")
        if not (parts := [value] if is_single else list(value)):
            raise InputError(f"{name} needs at least one value.")
        return tuple(checked_value(name, declared, part) for part in parts)
    if len(declared.values) < 2:
        return checked_value(name, declared, value)
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"{name} takes the values {' and '.join(declared.values)}, not {value!r}.")
    return tuple(checked_value(name, declared, part) for part in value)


def checked_value(name: str, declared: Declaration, value: Any) -> Any:
    """A single value, in its declared type."""
    if declared.choices and (not isinstance(value, str) or value not in declared.choices):
        raise InputError(f"{name} must be one of {', '.join(declared.choices)}, not {value!r}.")
    if declared.kind in (str, bool):
        if not isinstance(value, declared.kind):
            raise InputError(f"{name} must be a {declared.kind.__name__}, not {value!r}.")
        return value
    if declared.kind is complex:
        return _complex(name, value)
    whole = declared.kind is int
    wanted = "whole number" if whole else "number" if declared.may_be_infinite else "finite number"
    limit = {None: " above 0", -math.inf: ""}.get(declared.least, f" of {declared.least} or more")
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral if whole else numbers.Real)
        or not (float(value) > 0 if declared.least is None else float(value) >= declared.least)
        or (math.isinf(value) and not declared.may_be_infinite)
    ):
        raise InputError(f"{name} must be a {wanted}{limit}, not {value!r}.")
    return declared.kind(value)


def _complex(name: str, value: Any) -> complex:
    """Also from text, with i or j for the imaginary unit."""
    try:
        number = complex(re.sub(r"i$", "j", value.strip()) if isinstance(value, str) else value)
    except (TypeError, ValueError):
        number = complex("nan")
    if cmath.isnan(number) or isinstance(value, bool):
        raise InputError(f"{name} must be numbers such as 0, 2+5j or inf, not {value!r}.")
    return complex("inf") if cmath.isinf(number) else number
