"""`pmor evaluate`."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from pmor_parallel.core.launcher_environment import launcher_rank

if TYPE_CHECKING:
    from pmor_parallel.core.result import Result


def declare(parser: argparse.ArgumentParser) -> None:
    parser.description = "Write the parametric model in OUT at one point, in the form of rom.mat."
    parser.add_argument("result", metavar="OUT", help="the folder that `pmor reduce` wrote")
    declare_point(parser)
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="MAT", help="a file")


def run(arguments: argparse.Namespace) -> int:
    if launcher_rank() > 0:
        return 0
    from pmor_parallel.formats.matrix_export import write_mat

    write_mat(result_at_point(arguments).rom, arguments.output)
    print(f"written to   {arguments.output}", flush=True)
    return 0


def declare_point(parser: argparse.ArgumentParser, value: str = "a value") -> None:
    text = f"{value} for each parameter of a parametric model"
    parser.add_argument(
        "--at", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help=text
    )


def result_at_point(arguments: argparse.Namespace) -> Result:
    """The stored result, without parameters. Prints what there is to warn of."""
    from dataclasses import replace

    from pmor_parallel.core.fixing import fixed, require_linear
    from pmor_parallel.core.parameters import parse_assignments
    from pmor_parallel.formats.results import load_result

    result = load_result(arguments.result)
    rom, warnings = fixed(result.rom, parse_assignments(arguments.at))
    require_linear(rom)
    for warning in warnings + ["This result did not converge."] * (not result.converged):
        print(f"pmor: warning: {warning}", file=sys.stderr, flush=True)
    return replace(result, rom=rom)
