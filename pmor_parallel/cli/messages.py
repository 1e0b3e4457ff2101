"""How errors, warnings and JSON reach the user."""

from __future__ import annotations

import json
import sys
import traceback
from collections.abc import Iterable
from typing import Any

from pmor_parallel.core.errors import NumericalError, PmorError
from pmor_parallel.formats.strict_json import plain


def exit_code_of(error: BaseException) -> int:
    return error.exit_code if isinstance(error, PmorError) else NumericalError.exit_code


def print_error(error: BaseException, debug: bool) -> None:
    if debug:
        traceback.print_exception(error)
    if isinstance(error, PmorError):
        message = str(error)
    elif isinstance(error, MemoryError):
        message = "Out of memory. Use more nodes, or a larger --group-size."
    else:
        cause = " ".join(str(error).split())
        message = f"Unexpected {type(error).__name__}: {cause}. --debug shows where."
    print(f"pmor: error: {message}", file=sys.stderr, flush=True)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"pmor: warning: {warning}", file=sys.stderr, flush=True)


def print_json(facts: dict[str, Any]) -> None:
    print(json.dumps(plain(facts), indent=1), flush=True)
