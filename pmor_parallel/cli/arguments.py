"""Flags that several commands share, derived from their declarations."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import Any

from pmor_parallel.core.declarations import Declaration
from pmor_parallel.core.errors import InputError
from pmor_parallel.core.options import DECLARATIONS, Options
from pmor_parallel.jobs.confinement import forbid_code
from pmor_parallel.jobs.description import MODEL_FACTS, Model


def declare_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a file, a folder, a manifest or example:NAME[,key=value]"
    )
    parser.add_argument(
        "--matrix",
        action="append",
        metavar="A=FILE:VARIABLE",
        help="where a matrix is, relative to MODEL; may be repeated",
    )
    for name, declared in MODEL_FACTS.items():
        _declare(parser, name, declared, default=None)
    # For the service. Unlike a variable, a flag cannot get lost on the way to a rank.
    parser.add_argument("--confine", nargs=2, help=argparse.SUPPRESS)


def model_of(arguments: argparse.Namespace) -> Model:
    matrices: dict[str, str] = {}
    for assignment in arguments.matrix or ():
        role, _, source = (part.strip() for part in assignment.partition("="))
        if not role or not source:
            raise InputError(f"--matrix takes NAME=FILE or NAME=FILE:VARIABLE, not {assignment!r}.")
        if role in matrices:
            raise InputError(f"--matrix gives {role} twice. Remove one.")
        matrices[role] = source
    facts = {name: getattr(arguments, name) for name in MODEL_FACTS}
    model = Model.checked(arguments.model, facts, matrices)
    if arguments.confine:
        folder, max_unpacked = arguments.confine
        forbid_code(folder)
        return model.confined(folder, int(max_unpacked))
    return model


def declare_options(parser: argparse.ArgumentParser, names: Iterable[str] = DECLARATIONS) -> None:
    for name in names:
        _declare(parser, name, DECLARATIONS[name], getattr(Options, name))


def options_of(arguments: argparse.Namespace) -> Options:
    return Options.checked({name: getattr(arguments, name, None) for name in DECLARATIONS})


def _declare(
    parser: argparse.ArgumentParser, name: str, declared: Declaration, default: Any
) -> None:
    kind = str if declared.kind is complex else declared.kind  # which also takes i for j
    form: dict[str, Any] = {"type": kind, "choices": declared.choices or None}
    if kind is bool:
        action = "store_true" if default is False else argparse.BooleanOptionalAction
        form = {"action": action, "default": None}
    elif declared.is_list:
        form |= {"metavar": declared.values[0], "nargs": "+", "action": "extend"}
    elif len(declared.values) == 1:
        form["metavar"] = declared.values[0]
    elif declared.values:
        form |= {"metavar": declared.values, "nargs": len(declared.values)}
    parser.add_argument(f"--{name.replace('_', '-')}", help=declared.help, **form)
