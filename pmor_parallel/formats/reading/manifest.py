"""TOML manifests, which say where each matrix is."""

from __future__ import annotations

import os
import sys
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pmor_parallel.core.errors import InputError
from pmor_parallel.formats.reading.catalog import list_entries
from pmor_parallel.formats.reading.entries import Entry
from pmor_parallel.formats.reading.files import first_bytes
from pmor_parallel.formats.reading.folder import only_entry
from pmor_parallel.formats.reading.names import ROLES
from pmor_parallel.formats.reading.text import line_blocks

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

MAX_SIZE = 1 << 20

_KEYS = ("name", "description", "dt", "matrices", "damping")
# A second-order manifest's keys, in capitals, and the roles that they stand for.
_SECOND_ORDER = {"M": "M", "K": "K", "D": "Damping", "DAMPING": "Damping", "B": "B", "C": "Cp"} | {
    key.upper(): key for key in ("Cp", "Cv", "Feedthrough")
}
_EXAMPLE = 'A = "model.mat:A" or A = "A.mtx"'


@dataclass(frozen=True)
class Manifest:
    name: str
    dt: float | None
    matrices: dict[str, Entry]
    rayleigh: tuple[float, float] | None
    modal_damping: float | None


def read_manifest(path: Path) -> Manifest:
    document = _parse(path)
    table = document.get("matrices")
    if not isinstance(table, dict):
        raise InputError(f"{path}: has no [matrices] table. Add one, with lines like {_EXAMPLE}.")
    if "parameters" in document or any(_has_coefficients(value) for value in table.values()):
        raise InputError(
            f"{path}: parametric models are not supported. Sum the matrices at one parameter "
            "point, and give each of A, B, C and E as a single matrix."
        )
    _check_keys(path, list(document), _KEYS)
    keys = _keys_by_role(path, list(table))
    name, dt = document.get("name", path.stem), document.get("dt")
    if not isinstance(name, str):
        raise InputError(f'{path}: name must be text in quotes, as in name = "Rail".')
    if dt is not None and not _is_number(dt):
        raise InputError(f"{path}: dt must be a finite number without quotes, as in dt = 0.01.")
    damping = _damping(path, document["damping"], keys) if "damping" in document else (None, None)
    matrices = {role: _entry(path, key.capitalize(), table[key]) for role, key in keys.items()}
    return Manifest(name or path.stem, None if dt is None else float(dt), matrices, *damping)


def _keys_by_role(path: Path, keys: list[str]) -> dict[str, str]:
    capitals = [key.upper() for key in keys]
    is_second_order = "A" not in capitals and ("M" in capitals or "K" in capitals)
    roles = _SECOND_ORDER if is_second_order else {role: role for role in ROLES}
    _check_keys(path, capitals, tuple(roles))
    result: dict[str, str] = {}
    for key in keys:
        if (first := result.setdefault(roles[key.upper()], key)) != key:
            raise InputError(
                f"{path}: [matrices] names a matrix twice, as {first} and {key}. Remove one."
            )
    for role in "MKB" if is_second_order else "AB":
        if role not in result:
            raise InputError(
                f"{path}: [matrices] has no {role}. A model needs at least A and B or, if it is "
                "second-order, M, K and B."
            )
    return result


def _damping(
    path: Path, table: Any, keys: dict[str, str]
) -> tuple[tuple[float, float] | None, float | None]:
    if "K" not in keys:
        raise InputError(f"{path}: [damping] is for a second-order model, of M and K. Remove it.")
    if "Damping" in keys:
        raise InputError(f"{path}: gives both a damping matrix and [damping]. Remove one.")
    match table:
        case {"rayleigh": [alpha, beta]} if len(table) == 1 and _are_rates(alpha, beta):
            return (float(alpha), float(beta)), None
        case {"modal": ratio} if len(table) == 1 and _are_rates(ratio):
            return None, float(ratio)
    raise InputError(
        f"{path}: [damping] takes one line, with numbers that are finite and not negative: either "
        "rayleigh = [alpha, beta] for D = alpha M + beta K, or modal = 0.02 for 2% in every mode."
    )


def _are_rates(*values: Any) -> bool:
    return all(_is_number(value) and value >= 0 for value in values)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= sys.float_info.max


def _parse(path: Path) -> dict[str, Any]:
    first_bytes(path)
    data = b""
    with closing(line_blocks(path)) as blocks:
        for block in blocks:
            data += block
            if len(data) > MAX_SIZE:
                raise InputError(f"{path}: too large for a manifest. Check that it is one.")
    try:
        text = data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save the file as UTF-8.") from None
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Write lines like {_EXAMPLE}, with plain spaces, "
            "straight quotes and forward slashes."
        ) from error


def _has_coefficients(value: Any) -> bool:
    terms = value if isinstance(value, list) else [value]
    return any(isinstance(term, dict) and "coefficient" in term for term in terms)


def _check_keys(path: Path, keys: list[str], known: tuple[str, ...]) -> None:
    for key in keys:
        if key not in known:
            raise InputError(
                f"{path}: unknown key {key!r}. Above [matrices] go name, description and dt; "
                f"below it {', '.join(ROLES)} or, for a second-order model, M, K, D, B, "
                "C or Cp, Cv and feedthrough. Rayleigh and modal damping go below [damping]."
            )


def _entry(manifest: Path, role: str, source: Any) -> Entry:
    if not isinstance(source, str) or not source.strip() or "\0" in source:
        raise InputError(f"{manifest}: {role} must name a file, as in {_EXAMPLE}.")
    file, variable = source.strip().replace("\\", "/"), ""
    if ":" in file and not os.path.exists(manifest.parent / file):
        file, _, variable = (part.strip() for part in file.rpartition(":"))
    path = manifest.parent / os.path.expanduser(file)
    try:
        return _variable(path, variable) if variable else only_entry(path, role)
    except InputError as error:
        raise InputError(f"{manifest}, matrix {role}: {error}") from error


def _variable(path: Path, variable: str) -> Entry:
    entries = list_entries(path)
    for entry in entries:
        if entry.variable == variable:
            return entry
    choices = ", ".join(entry.variable for entry in entries)
    advice = f"Choose from {choices}." if choices else "Give the file name alone."
    raise InputError(f"{path}: has no variable {variable!r}. {advice}")
