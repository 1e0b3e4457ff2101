"""Progress and the closing summary: a bar on a terminal, plain lines in a log."""

from __future__ import annotations

import math
import os
import shutil
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pmor_parallel.core.progress import Monitor

if TYPE_CHECKING:
    from pmor_parallel.core.result import Result

# Set for the ranks when the command that launched them has a terminal; theirs is a pipe.
TERMINAL_VARIABLE = "PMOR_TERMINAL"
_BAR = 24
_SECONDS_BETWEEN_LINES = 2.0


def has_terminal() -> bool:
    if (told := os.environ.get(TERMINAL_VARIABLE)) is not None:
        return told == "1"
    # mpiexec gives ranks a pseudo-terminal as stdout whatever its own is, but not as stderr.
    return sys.stdout.isatty() and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


class ProgressDisplay(Monitor):
    def __init__(self) -> None:
        self._terminal = has_terminal()
        self._started = time.monotonic()
        self._last_line = -math.inf
        self._phase = ""
        self._first = 1.0

    def phase(self, name: str) -> None:
        if name != self._phase:
            self._phase = name
            self._show(name)

    def step(self, solver: str, step: int, residual: float, goal: float) -> None:
        text = f"{solver} step {step}: residual {residual:.1e}, goal {goal:.1e}"
        if self._terminal:
            self._first = residual if step <= 1 else self._first
            done = _share_done(self._first, residual, goal)
            self._show(f"[{'#' * round(_BAR * done):<{_BAR}}] {text}")
        elif residual <= goal or time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            self._show(text)

    def close(self) -> None:
        if self._terminal:
            print("\r\x1b[K", end="", flush=True)

    def _show(self, text: str) -> None:
        line = f"{time.monotonic() - self._started:6.1f} s  {text}"
        if self._terminal:
            print(f"\r\x1b[K{line[: shutil.get_terminal_size().columns - 1]}", end="", flush=True)
        else:
            print(line, flush=True)


def _share_done(first: float, residual: float, goal: float) -> float:
    """Of the way from the first residual to the goal, on a logarithmic scale."""
    if residual <= goal:
        return 1.0
    if not 0 < goal < residual < first < math.inf:
        return 0.0
    return math.log(first / residual) / math.log(first / goal)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"pmor: warning: {warning}", file=sys.stderr, flush=True)


def verification_lines(found: dict[str, Any]) -> str:
    share, limit = found["max_relative_error"], found["tolerance"]
    relative = "" if share is None else f", {share:.2g} of the peak gain"
    verdict = "none was asked for" if limit is None else f"{limit:.3g}, which is "
    verdict += "" if limit is None else "met" if found["max_error"] <= limit else "not met"
    if "time" in found:
        return f"true error   {_in_time(found)}\nlimit        {verdict}"
    where = "".join(
        f", {name} = {value:.6g}" for name, value in found.get("parameters", {}).items()
    )
    return (
        f"true error   {found['max_error']:.3g}{relative}, at {found['frequency']:.6g} rad/s"
        f"{where}; the largest in {found['solves']} solves\n"
        f"limit        {verdict}"
    )


def _in_time(found: dict[str, Any]) -> str:
    share = found["max_relative_error"]
    relative = "" if share is None else f", {share:.2g} of the peak output"
    return f"{found['max_error']:.3g}{relative}, on u = {found['input']} to t = {found['t_end']:g}"


def print_summary(result: Result, folder: Path) -> None:
    print_warnings(result.warnings)
    found = result.details.get("verification")
    measured = f"{verification_lines(found)}\n" if found else ""
    ranks, gain = result.details["ranks"], result.details["gain"]
    bound = "none known"
    if result.error_bound is not None:
        relative = f", {result.error_bound / gain:.2g} of the peak gain" if gain else ""
        bound = f"{result.error_bound:.3g} ({result.bound_kind}){relative}"
        if band := result.details.get("error_band"):
            bound += f", from {band[0]:.3g} to {band[1]:.3g} rad/s"
    if (horizon := result.details.get("horizon_error")) is not None:
        bound += f"; {horizon:.3g} up to t = {result.details['options']['t_end']:g}"
    test = result.details.get("test")
    error = f"test error   {_in_time(test)}" if test else f"error bound  {bound}"
    stability = "stable" if result.stable else "not stable"
    stability += ", passive" if result.details.get("passive") else ""
    route = result.method + (f" with {result.solver}" if result.solver else "")
    print(
        f"order        {result.order}, from {result.n}, by {route}; {stability}\n"
        f"{error}\n{measured}"
        f"time         {result.details['seconds']:.2f} s on {ranks} rank{'s' * (ranks > 1)}\n"
        f"written to   {folder}",
        flush=True,
    )
