"""Tables of samples in time, as spreadsheets and instruments save them."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmor_parallel.core.errors import InputError
from pmor_parallel.formats.reading.cells import cells_of, delimiter_in, has_content
from pmor_parallel.formats.reading.text import line_blocks

MAX_BYTES = 1 << 27
# Full-width characters, the minus sign and the no-break space.
_TO_ASCII = {0xFEE0 + code: code for code in range(0x21, 0x7F)} | {0x2212: 0x2D, 0xA0: 0x20}
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TIME = re.compile(r"(t|time)\s*([(\[/].*)?", re.I)
_BAD_TIME = re.compile(r"^(nan|inf|infinity|n/?a|null|none)$|[0-9]$", re.I)
_OTHER_UNIT = re.compile(r"[(\[/_ ]\s*([mµμunp]s|min|h)\s*[)\]]?$")


class Samples(NamedTuple):
    #: The time, then the inputs.
    table: np.ndarray
    notes: list[str]


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_samples(path: Path, input_names: Sequence[str] = ()) -> Samples:
    """A header that holds the model's `input_names` puts the columns in their order."""
    rows, delimiter = _rows(path)
    first = next((k for k, row in enumerate(rows) if _is_data(row.cells)), None)
    if first is None:
        raise InputError(
            f"{path} has no row of numbers. Each row needs a time and a value for each input, "
            "separated by commas, semicolons, tabs or spaces."
        )
    data, width = rows[first:], len(rows[first].cells)
    table = _numbers(path, data, delimiter)
    if width < 2:
        raise InputError(f"{path} has one column. It needs the time, then one for each input.")
    headers = [row.cells for row in rows[:first] if len(row.cells) == width]
    if first and not headers and delimiter != " " and len(rows[first - 1].cells) > width:
        line, cells = rows[first - 1]
        if _TIME.fullmatch(cells[0]):
            raise InputError(
                f"{path}, line {line}: the column {cells[width][:40]!r} has no values."
            )
    names, notes = headers[0] if headers else [], []
    columns = list(range(width))
    if timed := [k for k, name in enumerate(names) if _TIME.fullmatch(name)]:
        # Before the time, a column without a name is a data frame's index.
        others = [k for k in columns if k != timed[0] and (names[k] or k > timed[0])]
        columns = [timed[0], *others]
    if any(_OTHER_UNIT.search(header[columns[0]]) for header in headers):
        notes.append(f"the times in {path} were not converted from the unit in its header")
    if names and sorted(names[k] for k in columns[1:]) == sorted(set(input_names)):
        columns[1:] = [names.index(name) for name in input_names]
    if (row_index := first_disorder(table[:, columns[0]])) is not None:
        raise InputError(
            f"{path}, line {data[row_index].line}: the times must rise, and one may come twice "
            "only, for a jump. Sort the rows, and put the time in the first column."
        )
    return Samples(table[:, columns], notes)


def first_disorder(times: np.ndarray) -> int | None:
    is_wrong = np.diff(times) < 0
    is_wrong[1:] |= times[2:] == times[:-2]
    return int(np.argmax(is_wrong)) + 1 if is_wrong.any() else None


def _rows(path: Path) -> tuple[list[_Row], str]:
    blocks, size = [], 0
    for block in line_blocks(path):
        blocks.append(block)
        if (size := size + len(block)) > MAX_BYTES:
            raise InputError(f"{path} is over {MAX_BYTES >> 20} MiB. Keep fewer samples.")
    text = b"".join(blocks).decode(errors="replace").translate(_TO_ASCII)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if has_content(line)]
    numeric = (line for _, line in reversed(lines) if re.match(r"""[\s"']*[-+.,]?[0-9]""", line))
    example = next(numeric, "").strip()
    delimiter = delimiter_in(example)
    if delimiter == "," and re.search(r"[0-9] +[-+]?[0-9]", example):
        delimiter = " "
    rows = []
    for number, line in lines:
        try:
            rows.append(_Row(number, cells_of(line, delimiter)))
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}. Save it as CSV.") from error
    # A spreadsheet saves the empty columns to the left of a table too.
    margin = min((next((k for k, c in enumerate(r.cells) if c), 0) for r in rows), default=0)
    return [_Row(row.line, row.cells[margin:]) for row in rows if row.cells], delimiter


def _is_data(cells: list[str]) -> bool:
    """A damaged first row must be refused, and not skipped as a title."""
    if re.fullmatch(r"[-+]?[.,]?[0-9][-+0-9.,eE' ]*", cells[0]):
        return True
    is_name = cells[0][:1].isalpha() and not _BAD_TIME.search(cells[0])
    return not is_name and len(cells) > 1 and all(map(_NUMBER.fullmatch, cells[1:]))


def _numbers(path: Path, rows: list[_Row], delimiter: str) -> np.ndarray:
    width = len(rows[0].cells)
    marked: dict[str, list[tuple[int, str]]] = {".": [], ",": []}
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{path}, line {line}: {len(cells)} values, where line {rows[0].line} has {width}. "
                "Fill every cell, and separate numbers that have decimal commas by semicolons."
            )
        for cell in cells:
            if not _NUMBER.fullmatch(cell) or np.isinf(float(cell.replace(",", "."))):
                raise InputError(
                    f"{path}, line {line}: {cell[:40]!r} is not a finite number. Write plain "
                    "numbers, without units or thousands separators."
                )
            for mark, found in marked.items():
                if mark in cell and (not found or _GROUPED.fullmatch(found[0][1])):
                    found[:] = [(line, cell)]
    if all(marked.values()):
        (one, point), (other, comma) = marked["."][0], marked[","][0]
        raise InputError(
            f"{path} has {point} on line {one} and {comma} on line {other}. Use one decimal mark, "
            "and no thousands separators."
        )
    for line, cell in marked[","] + (marked["."] if delimiter == ";" else []):
        if _GROUPED.fullmatch(cell):  # as is every other number with that mark
            raise InputError(
                f"{path}, line {line}: {cell} may be {cell.replace(',', '.')} or "
                f"{re.sub('[.,]', '', cell)}. Drop thousands separators, or add a fourth decimal."
            )
    return np.array([[float(cell.replace(",", ".")) for cell in row.cells] for row in rows])
