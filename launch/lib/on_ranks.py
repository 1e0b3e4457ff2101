"""`on_ranks.py N COMMAND…` runs a command under the mpiexec of this Python's stack."""

import os
import sys

from pmor_parallel.jobs.mpiexec import launch_environment, mpiexec_command

if __name__ == "__main__":
    ranks = int(sys.argv[1])
    command = [*mpiexec_command(ranks), *sys.argv[2:]]
    os.execvpe(command[0], command, launch_environment(ranks))
