"""Flags that several commands share, derived from their declarations."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import Any

from pmor_parallel.core.options import DECLARATIONS, Declaration, Options
from pmor_parallel.jobs.description import MODEL_FACTS, Model


def declare_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a file, a folder, a manifest or example:NAME[,key=value]"
    )
    for name, declared in MODEL_FACTS.items():
        _declare(parser, name, declared, default=None)


def model_of(arguments: argparse.Namespace) -> Model:
    return Model.checked(arguments.model, {name: getattr(arguments, name) for name in MODEL_FACTS})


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
