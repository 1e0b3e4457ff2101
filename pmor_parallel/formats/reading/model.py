"""From a path to a model: a file, a folder, one file of a set, or a manifest."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from pmor_parallel.core.errors import InputError
from pmor_parallel.formats.reading.catalog import list_entries
from pmor_parallel.formats.reading.entries import Notes
from pmor_parallel.formats.reading.files import sha256
from pmor_parallel.formats.reading.folder import named_files
from pmor_parallel.formats.reading.names import Named, Selection, has_model, named_variables, select
from pmor_parallel.formats.reading.second_order_names import (
    has_second_order,
    select_result,
    select_second_order,
)

if TYPE_CHECKING:
    from pmor_parallel.formats.reading.entries import Matrix


@dataclass(frozen=True)
class ModelData:
    """The matrices of E x' = A x + B u, y = C x + D u, real and of matching sizes.

    `matrices` always has A, B and C, and has D and E if the files do. `dt` is 0 for continuous
    time, and None if it is not stated. `notes` lists every guess, and `checksums` has the SHA-256
    of each file that was used.

    A second-order model, M q'' + D q' + K q = B u with y = Cp q + Cv q' + feedthrough u, has M, K,
    B and at least one of Cp and Cv, and at most one of D, `rayleigh` and `modal_damping`.
    """

    matrices: dict[str, Matrix]
    dt: float | None
    notes: list[str]
    checksums: dict[str, str]
    name: str
    rayleigh: tuple[float, float] | None = None
    modal_damping: float | None = None


def read_model(path: str | os.PathLike[str]) -> ModelData:
    """Read a model, or raise InputError. Not collective: it runs on the calling process alone.

    A PETSc binary matrix comes back as a row source, which checks its rows as they are read.
    """
    if not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"{os.fspath(path)!r} is not a path. Give a model's file or folder.")
    source = Path(os.path.expanduser(path))
    if os.path.isdir(source):
        return _read_folder(source)
    return _read_manifest(source) if source.suffix.lower() == ".toml" else _read_file(source)


def _read_folder(folder: Path) -> ModelData:
    notes: Notes = []
    files = named_files(folder)
    name = folder.resolve().name
    if not has_model(files):
        if os.path.lexists(folder / "rom.mat"):
            return _read_file(folder / "rom.mat", name)
        paths = [item.entry.path for item in files]
        # A manifest comes before M and K, since it may add their damping.
        whole = [path for path in paths if path.suffix.lower() == ".toml"]
        if not whole and not has_second_order(files):
            whole = [
                item.entry.path
                for item in files
                if item.entry.path.suffix.lower() in (".mat", ".npz") and len(item.name) > 1
            ]
        if len(whole) > 1:
            choices = ", ".join(path.name for path in whole[:20]) + ", ..." * (len(whole) > 20)
            raise InputError(f"{folder}: may hold several models: {choices}. Give one of them.")
        if whole:
            model = read_model(whole[0])
            model.notes.insert(0, f"read {whole[0].name}, the only model in the folder")
            return model
    return _load(_select(folder, files, notes), folder, name, notes)


def _read_file(path: Path, name: str | None = None) -> ModelData:
    notes: Notes = []
    entries = list_entries(path)
    if len(entries) == 1 and not entries[0].opaque:
        files = named_files(path.parent)
        if not entries[0].variable or has_model(files) or has_second_order(files, path):
            selection = _select(path, files, notes, member=path)
            notes.insert(0, f"{path.name} holds one matrix, so the files beside it were read too")
            role = "K" if "K" in selection.matrices else "A"
            stem = next(item.name for item in files if item.entry == selection.matrices[role])
            name = re.sub(f"(?i)(^|[._ -]){role}$", "", stem) or path.resolve().parent.name
            return _load(selection, path.parent, name, notes)
    selection = _select(path, named_variables(entries), notes)
    return _load(selection, path.parent, name or path.stem, notes)


def _select(where: Path, items: list[Named], notes: Notes, member: Path | None = None) -> Selection:
    if member is None and (result := select_result(items)):
        return result
    if not has_model(items, member) and has_second_order(items, member):
        return select_second_order(where, items, notes, member)
    return select(where, items, notes, member)


def _read_manifest(path: Path) -> ModelData:
    from pmor_parallel.formats.reading.assembly import time_step
    from pmor_parallel.formats.reading.manifest import read_manifest

    notes: Notes = []
    manifest = read_manifest(path)
    dt = None if manifest.dt is None else time_step(str(path), manifest.dt, notes)
    matrices = _assemble(Selection(manifest.matrices), dt, notes)
    paths = [path, *(entry.path for entry in manifest.matrices.values())]
    checksums = _checksums(paths, path.parent)
    return ModelData(
        matrices, dt, notes, checksums, manifest.name, manifest.rayleigh, manifest.modal_damping
    )


def _load(selection: Selection, folder: Path, name: str, notes: Notes) -> ModelData:
    from pmor_parallel.formats.reading.assembly import stated_time_step

    dt = stated_time_step(selection.time_steps, notes)
    matrices = _assemble(selection, dt, notes)
    paths = [entry.path for entry in (*selection.matrices.values(), *selection.time_steps)]
    return ModelData(matrices, dt, notes, _checksums(paths, folder), name)


def _assemble(selection: Selection, dt: float | None, notes: Notes) -> dict[str, Matrix]:
    from pmor_parallel.formats.reading.assembly import assemble
    from pmor_parallel.formats.reading.second_order import assemble_second_order

    if "K" not in selection.matrices:
        return assemble(selection, notes)
    if dt:
        where = selection.time_steps[0].label if selection.time_steps else "The manifest"
        raise InputError(
            f"{where} gives the time step {dt:g}, but a second-order model is continuous in time. "
            "Remove the time step, or name only the matrices in a .toml manifest."
        )
    return assemble_second_order(selection, notes)


def _checksums(paths: list[Path], folder: Path) -> dict[str, str]:
    return {os.path.relpath(path, folder): sha256(path) for path in dict.fromkeys(paths)}
