"""A result as files: rom.mat and report.json. Nothing here starts MPI."""

from __future__ import annotations

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from pmor_parallel.core import second_order
from pmor_parallel.core.errors import InputError
from pmor_parallel.core.reduced import ReducedModel
from pmor_parallel.core.result import Result
from pmor_parallel.formats import folders

FORMAT = "pmor-result"
FORMAT_VERSION = 1
REPORT, ROM = "report.json", "rom.mat"
_FIELDS = ("method", "solver", "n", "error_bound", "bound_kind", "stable", "converged")
_DERIVED = ("format", "format_version", "order", "dt", "hsv", "warnings")


def check_destination(folder: str | os.PathLike[str]) -> None:
    """Refuse, before any work is done, a folder that a result could not be saved to."""
    folders.check_replaceable(Path(folder), _is_result)


def save_result(result: Result, folder: str | os.PathLike[str]) -> Path:
    """Write the folder whole or not at all; as FOLDER.partial if the result did not converge."""
    target = Path(folder)
    if not result.converged:
        target = Path(os.path.abspath(target) + ".partial" if target.name in ("", "..")
                      else f"{target}.partial")  # fmt: skip
    with folders.replacing(target, _is_result, last=REPORT) as staging:
        scipy.io.savemat(staging / ROM, matrices_to_store(result.rom))
        text = json.dumps(_plain(_report(result)), indent=1, allow_nan=False)
        (staging / REPORT).write_text(text + "\n", encoding="utf-8")
    return target


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read back what `save` wrote. Not collective, and needs no MPI."""
    path = Path(folder)
    report = _read_report(path)
    version = report.get("format_version")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} is in result format {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pmor-parallel."
        )
    try:
        return Result(
            rom=_stored_model(scipy.io.loadmat(path / ROM)),
            hsv=np.array(report["hsv"], dtype=float),
            warnings=tuple(report["warnings"]),
            details={key: value for key, value in report.items() if key not in _FIELDS + _DERIVED},
            **{name: report[name] for name in _FIELDS},
        )
    except Exception as error:  # SciPy raises many kinds on a damaged file
        raise InputError(f"The result in {path} is damaged: {error!r}.") from error


def matrices_to_store(rom: ReducedModel) -> dict[str, Any]:
    more = second_order.MATRICES if isinstance(rom, second_order.SecondOrderModel) else ()
    return {name: getattr(rom, name) for name in (*"ABCDE", "dt", *more)}


def _stored_model(stored: dict[str, Any]) -> ReducedModel:
    if "M" in stored:
        matrices = (stored[name] for name in (*second_order.MATRICES, "D"))
        return second_order.SecondOrderModel(*matrices)
    return ReducedModel(**{name: stored[name] for name in "ABCDE"}, dt=stored["dt"].item())


def _report(result: Result) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        **{name: getattr(result, name) for name in _FIELDS},
        "order": result.order,
        "dt": result.rom.dt,
        "warnings": result.warnings,
        **result.details,
        "hsv": result.hsv,
    }


def _plain(value: Any) -> Any:
    """Strict JSON, which has no infinity: such a number is written as null."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return _plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _read_report(folder: Path) -> dict[str, Any]:
    try:
        report = json.loads((folder / REPORT).read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"{folder} is not a result: cannot read its {REPORT} ({error})."
        ) from error
    if not isinstance(report, dict) or report.get("format") != FORMAT:
        raise InputError(f"{folder} is not a result: its {REPORT} was not written by pmor.")
    return report


def _is_result(folder: Path) -> bool:
    try:
        _read_report(folder)
    except InputError:
        return False
    return True
