"""A job as the arguments of `pmor reduce`, for a process that starts later or elsewhere."""

from __future__ import annotations

from pmor_parallel.core.declarations import as_flags
from pmor_parallel.core.errors import InputError
from pmor_parallel.core.options import DECLARATIONS, MODEL_FACTS
from pmor_parallel.jobs.description import CheckpointPlan, Job, stated_facts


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
    for name, value in (stated_facts(job.model) | job.options.changed()).items():
        words += as_flags(name, (MODEL_FACTS | DECLARATIONS)[name], value)
    return [*words, "--", job.model.name]
