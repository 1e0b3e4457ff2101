"""A job as the arguments of `pmor reduce`, for a process that starts later or elsewhere."""

from __future__ import annotations

from typing import Any

from pmor_parallel.core.declarations import Declaration
from pmor_parallel.core.errors import InputError
from pmor_parallel.core.options import DECLARATIONS, Options
from pmor_parallel.jobs.description import MODEL_FACTS, CheckpointPlan, Job, stated_facts


def reduce_arguments(job: Job) -> list[str]:
    """What follows `pmor reduce`. Further flags go before these. No name is taken for a flag."""
    plan = job.checkpoints
    switches = {
        "--verify": job.verify,
        "--report": job.report,
        "--resume": plan.resume,
        "--keep-gramians": plan.keeps_gramians,
        f"--checkpoint={plan.folder}": plan.folder is not None,
        f"--checkpoint-interval={plan.interval}": plan.interval != CheckpointPlan.interval,
    }
    chosen = (word for word, is_on in switches.items() if is_on)
    return [f"--output={job.output}", *chosen, *model_arguments(job)]


def model_arguments(job: Job) -> list[str]:
    """The model and the options, which `pmor inspect` takes too."""
    words = [f"--matrix={role}={source}" for role, source in job.model.matrices]
    if (limits := (job.model.within, job.model.max_unpacked)) != (None, None):
        if None in limits:
            raise InputError("A model's limits are passed on only together. Give both.")
        words += ["--confine", *map(str, limits)]
    for name, value in stated_facts(job.model).items():
        words += _flag(name, MODEL_FACTS[name], value)
    for name, declared in DECLARATIONS.items():
        if (value := getattr(job.options, name)) != getattr(Options, name):
            words += _flag(name, declared, value)
    return [*words, "--", job.model.name]


def _flag(name: str, declared: Declaration, value: Any) -> list[str]:
    flag = name.replace("_", "-")
    if declared.kind is bool:
        return [f"--{flag}" if value else f"--no-{flag}"]
    if declared.is_list:
        return [f"--{flag}={item}" for item in value]
    if len(declared.values) > 1:
        return [f"--{flag}", *map(str, value)]
    return [f"--{flag}={value}"]
