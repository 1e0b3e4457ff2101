"""Wait for a command as if this process had become it: signals reach it, and it dies with us."""

import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence

from pmor_parallel.core.errors import StoppedError

_FORWARDED = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1)
_PR_SET_PDEATHSIG = 1


def supervise(
    command: Sequence[str],
    environment: Mapping[str, str],
    on_stderr: Callable[[bytes], None],
    gentle_end: int = signal.SIGTERM,
) -> int:
    """Run a command from the main thread and return its exit code, or 128 + its fatal signal.

    Its standard error goes to `on_stderr` as it arrives.
    If this process is told to stop meanwhile, it stops the command and then exits.
    The first SIGTERM is passed on as `gentle_end`.
    """
    received: list[int] = []
    errors, sink = os.pipe()
    child = subprocess.Popen(command, env=environment, stderr=sink, preexec_fn=end_with_parent)
    os.close(sink)

    def forward(number: int, _frame: object) -> None:
        if number == signal.SIGUSR1:
            child.send_signal(number)
            return
        received.append(number)
        number = gentle_end if received == [signal.SIGTERM] else number
        # The terminal sends Ctrl-C to the command too, and mpiexec skips its clean-up on a second.
        if number != signal.SIGINT or not _in_foreground():
            child.send_signal(number)

    # What is ignored stays ignored, or nohup would not work.
    heeded = [number for number in _FORWARDED if signal.getsignal(number) != signal.SIG_IGN]
    previous = {number: signal.signal(number, forward) for number in heeded}
    while piece := os.read(errors, 65536):
        on_stderr(piece)
    os.close(errors)
    code = child.wait()
    for number, handler in previous.items():
        signal.signal(number, handler)
    if received and code != StoppedError.exit_code:
        raise SystemExit(128 + received[0])
    return code if code >= 0 else 128 - code


def end_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))


def _in_foreground() -> bool:
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False
