"""Numbers and names as words, and users' text made safe to show."""

from __future__ import annotations

import html
import math
import re
from typing import Any

from pmor_parallel.core.result import Result

# What XML forbids, and the surrogates that stand for a file name's undecodable bytes.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(value: Any) -> str:
    return _UNPRINTABLE.sub("\ufffd", str(value))


def escaped(value: Any) -> str:
    return html.escape(printable(value))


def signal_name(result: Result, side: str, index: int) -> str:
    """The name of an "input" or an "output"."""
    names = result.details.get(f"{side}_names") or ()
    return str(names[index]) if index < len(names) else f"{side} {index + 1}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def number(value: float | None) -> str:
    """Stored, infinity is null."""
    return f"{math.inf if value is None else value:.3g}"
