"""Which variables or files are A, B, C, D and E, judged by their names.

A name is a role letter in a pattern: `Ac` is A in `*c`, and `plate_B` is B in `plate_*`. The names
that share a pattern, and a struct if they are in one, form a set.
"""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pmor_parallel.core.errors import InputError
from pmor_parallel.formats.reading.entries import Entry, Notes

ROLES = "ABCDE"
MANIFEST_ADVICE = 'Name the matrices in a .toml manifest: [matrices], then A = "FILE:VARIABLE" etc.'

_PLAIN = "*"
_TIME_STEP = ("dt", "ts")
_ROLE_LETTER = re.compile(
    r"""(?<![^\W_]) [A-EMKa-emk] (?![^\W_])                      # a, plate_A, plate.A, A_301
      | (?<![^\W_]) [A-EMK] (?=(?:[a-z]{1,2}|[0-9]+|(?i:mat|matrix|full|sys))$)  # Ac, A1, Amat
      | ^ [a-emk] (?=(?:[cdr]|[0-9]+|mat)$)                      # ac
      | (?<=[a-z]{2}) [A-EMK] $                                  # matA
    """,
    re.VERBOSE,
)


class Named(NamedTuple):
    """An entry, with the struct that it is in and its name there."""

    scope: str
    name: str
    entry: Entry


@dataclass
class Selection:
    """The entries of a model, and unused ones that may have been meant for a missing role."""

    matrices: dict[str, Entry]
    time_steps: list[Entry] = field(default_factory=list)
    rivals: list[tuple[str, Entry]] = field(default_factory=list)


_Key = tuple[str, str]
_Sets = dict[_Key, dict[str, list[Named]]]


def named_variables(entries: list[Entry]) -> list[Named]:
    result = []
    for entry in entries:
        scope, _, name = entry.variable.rpartition(".")
        # SuiteSparse keeps A in `Problem`, and the other matrices in `Problem.aux`.
        result.append(Named(scope.removesuffix(".aux"), name, entry))
    return result


def has_model(items: list[Named]) -> bool:
    return bool(_complete(_sets(items)))


def select(where: Path, items: list[Named], notes: Notes, member: Path | None = None) -> Selection:
    """The one model among the items or, given `member`, the one that this file is part of."""
    sets = _sets(items)
    complete = _complete(sets)
    candidates = {
        key: roles
        for key, roles in complete.items()
        if member is None or any(item.entry.path == member for item in _flat(roles))
    }
    if not candidates:
        if member is not None:
            sets = {
                key: roles
                for key, roles in sets.items()
                if any(item.entry.path == member for item in _flat(roles))
            }
            if complete:
                raise InputError(
                    f"{where}: is not one of the matrices of the model beside it. "
                    f"Give the folder instead. {MANIFEST_ADVICE}"
                )
        raise _no_model(where, items, sets)
    key = ("", _PLAIN) if ("", _PLAIN) in candidates else next(iter(candidates))
    scope = [item for item in items if item.scope == key[0]]
    time_steps = [item.entry for item in scope if item.name.lower() in _TIME_STEP]
    if len(candidates) > 1:
        # With A and Ad side by side, a time step could belong to either.
        shares_time_step = bool(time_steps) and sum(other[0] == key[0] for other in candidates) > 1
        if key != ("", _PLAIN) or shares_time_step:
            choices = "; ".join(_listing(_flat(roles)) for roles in candidates.values())
            raise InputError(f"{where}: holds more than one model: {choices}. {MANIFEST_ADVICE}")
        others = _listing([roles["A"][0] for other, roles in candidates.items() if other != key])
        notes.append(f"the model with plain names was read, not that of {others}")
    roles = candidates[key]
    chosen = {role: _one(where, role, roles[role], notes) for role in ROLES if role in roles}
    if renamed := [
        f"{_short(item)} as {role}"
        for role, item in chosen.items()
        if item.scope or item.name != role
    ]:
        notes.append("read " + ", ".join(renamed))
    rivals = [
        (role, item.entry)
        for other, found in sets.items()
        if other[0] == key[0] and (other == key or other not in complete)
        for role, named in found.items()
        for item in named
        if role in "CDEMK" and role not in chosen and item not in chosen.values()
    ]
    return Selection({role: item.entry for role, item in chosen.items()}, time_steps, rivals)


def second_order_error(where: Path | str, names: str) -> InputError:
    return InputError(
        f"{where}: a second-order model ({names}), which is not supported. Save its first-order "
        "form instead: E = [I 0; 0 M], A = [0 I; -K -D], B = [0; B], C = [C 0]."
    )


def _sets(items: list[Named]) -> _Sets:
    sets: _Sets = defaultdict(lambda: defaultdict(list))
    for item in items:
        for match in _ROLE_LETTER.finditer(item.name):
            pattern = f"{item.name[: match.start()]}*{item.name[match.end() :]}".lower()
            sets[item.scope, pattern][match[0].upper()].append(item)
    return {key: dict(roles) for key, roles in sets.items()}


def _complete(sets: _Sets) -> _Sets:
    """The sets that have A and B. Plain names without an A of their own fill in, as D beside Ac."""
    result = {}
    for (scope, pattern), roles in sets.items():
        plain = sets.get((scope, _PLAIN), {})
        filled = roles if "A" in plain else plain | roles
        if "A" in roles and "B" in filled:
            result[scope, pattern] = filled
    return result


def _one(where: Path, role: str, items: list[Named], notes: Notes) -> Named:
    capitals = [item for item in items if item.name == role]
    if len(items) == 1:
        return items[0]
    if len(capitals) == 1:
        unused = _listing([item for item in items if item is not capitals[0]])
        notes.append(f"{_short(capitals[0])} was read as {role}, not {unused}")
        return capitals[0]
    raise InputError(f"{where}: {role} could be any of {_listing(items)}. {MANIFEST_ADVICE}")


def _no_model(where: Path, items: list[Named], sets: _Sets) -> InputError:
    for roles in sets.values():
        if "M" in roles and "K" in roles:
            return second_order_error(where, _listing(roles["M"] + roles["K"]))
    for item in items:
        if item.entry.opaque:
            return InputError(
                f"{where}: `{item.entry.variable}` is a MATLAB object, which only MATLAB can read. "
                f"For an ss model, run there: [A,B,C,D,E,Ts] = dssdata({item.entry.variable}); "
                "save('model.mat','A','B','C','D','E','Ts','-v7')"
            )
    missing = "input matrix B" if any("A" in roles for roles in sets.values()) else "state matrix A"
    return InputError(
        f"{where}: found no {missing}; a model needs at least A and B. "
        f"There is: {_listing(items) or 'nothing'}. {MANIFEST_ADVICE}"
    )


def _flat(roles: dict[str, list[Named]]) -> list[Named]:
    return [item for role in sorted(roles) for item in roles[role]]


def _short(item: Named) -> str:
    return item.entry.variable or item.entry.path.name


def _listing(items: list[Named], limit: int = 20) -> str:
    return ", ".join(map(_short, items[:limit])) + (", ..." if len(items) > limit else "")
