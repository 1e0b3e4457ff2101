"""A job as the arguments of `pmor reduce`, for a process that starts later or elsewhere."""

from __future__ import annotations

from typing import Any

from pmor_parallel.core.errors import InputError
from pmor_parallel.core.options import DECLARATIONS, Declaration, Options
from pmor_parallel.jobs.description import MODEL_FACTS, CheckpointPlan, Job, stated_facts


def reduce_arguments(job: Job) -> list[str]:
    """What follows `pmor reduce`. Further flags go before these. No name is taken for a flag."""
    if (job.model.within, job.model.max_unpacked) != (None, None):
        raise InputError("No flag passes on a model's limits. Read it within them, and convert it.")
    words = [f"--output={job.output}"]
    words += [f"--matrix={role}={source}" for role, source in job.model.matrices]
    for name, value in stated_facts(job.model).items():
        words += _flag(name, MODEL_FACTS[name], value)
    for name, declared in DECLARATIONS.items():
        if (value := getattr(job.options, name)) != getattr(Options, name):
            words += _flag(name, declared, value)
    plan = job.checkpoints
    switches = {
        "--verify": job.verify,
        "--report": job.report,
        "--resume": plan.resume,
        "--keep-gramians": plan.keeps_gramians,
        f"--checkpoint={plan.folder}": plan.folder is not None,
        f"--checkpoint-interval={plan.interval}": plan.interval != CheckpointPlan.interval,
    }
    return [*words, *(word for word, is_on in switches.items() if is_on), "--", job.model.name]


def _flag(name: str, declared: Declaration, value: Any) -> list[str]:
    flag = name.replace("_", "-")
    if declared.kind is bool:
        return [f"--{flag}" if value else f"--no-{flag}"]
    if declared.is_list:
        return [f"--{flag}={item}" for item in value]
    if len(declared.values) > 1:
        return [f"--{flag}", *map(str, value)]
    return [f"--{flag}={value}"]
