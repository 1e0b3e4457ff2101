"""The methods by name, and the options that each takes."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """A reduction method, with the options that it takes beside the common ones."""

    summary: str
    options: tuple[str, ...]


_KEEP = "keep_second_order"
_SAMPLES = ("points", "at")
_TRIALS = ("train", "test", "t_end")
_EXPANDING = (*_TRIALS, "equilibrium_input", "expansion_points", "moments")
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
        "a linear method, at an equilibrium", (*_TRIALS, "equilibrium_input", "linear_method")
    ),
    "quadratic": Method("Taylor expansion to second order", _EXPANDING),
    "bilinear": Method("Carleman bilinearization", _EXPANDING),
    "variational": Method("a cascade of linear systems", (*_EXPANDING, "degree", "cascade")),
    "formal-linear": Method(
        "a few nonlinear terms as ports", (*_TRIALS, "equilibrium_input", "solver")
    ),
}
