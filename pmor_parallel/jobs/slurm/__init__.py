"""A job under SLURM. Nothing here starts MPI.

`Resources` and `Site` say what to ask for, `batch_job` makes the script, and `submit` gives a
`Submission` with the job's state and log. `Submission.at` finds it again from another process.
"""

from pmor_parallel.jobs.slurm.resources import Resources
from pmor_parallel.jobs.slurm.script import BatchJob, batch_job, job_folder
from pmor_parallel.jobs.slurm.site import Site, read_site
from pmor_parallel.jobs.slurm.submission import Status, Submission, submit

__all__ = [
    "BatchJob",
    "Resources",
    "Site",
    "Status",
    "Submission",
    "batch_job",
    "job_folder",
    "read_site",
    "submit",
]
