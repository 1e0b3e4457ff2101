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
from pmor_parallel.formats.reading.names import Selection, has_model, named_variables, select

if TYPE_CHECKING:
    from pmor_parallel.formats.reading.entries import Matrix


@dataclass(frozen=True)
class ModelData:
    """The matrices of E x' = A x + B u, y = C x + D u, real and of matching sizes.

    `matrices` always has A, B and C, and has D and E if the files do. `dt` is 0 for continuous
    time, and None if it is not stated. `notes` lists every guess, and `checksums` has the SHA-256
    of each file that was used.
    """

    matrices: dict[str, Matrix]
    dt: float | None
    notes: list[str]
    checksums: dict[str, str]
    name: str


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
        whole = [path for path in paths if path.suffix.lower() == ".toml"] or [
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
    return _load(select(folder, files, notes), folder, name, notes)


def _read_file(path: Path, name: str | None = None) -> ModelData:
    notes: Notes = []
    entries = list_entries(path)
    if len(entries) == 1 and not entries[0].opaque:
        files = named_files(path.parent)
        if not entries[0].variable or has_model(files):
            selection = select(path, files, notes, member=path)
            notes.insert(0, f"{path.name} holds one matrix, so the files beside it were read too")
            stem = next(item.name for item in files if item.entry == selection.matrices["A"])
            name = re.sub(r"(^|[._ -])[Aa]$", "", stem) or path.resolve().parent.name
            return _load(selection, path.parent, name, notes)
    selection = select(path, named_variables(entries), notes)
    return _load(selection, path.parent, name or path.stem, notes)


def _read_manifest(path: Path) -> ModelData:
    from pmor_parallel.formats.reading.assembly import assemble, time_step
    from pmor_parallel.formats.reading.manifest import read_manifest

    notes: Notes = []
    manifest = read_manifest(path)
    dt = None if manifest.dt is None else time_step(str(path), manifest.dt, notes)
    matrices = assemble(Selection(manifest.matrices), notes)
    paths = [path, *(entry.path for entry in manifest.matrices.values())]
    return ModelData(matrices, dt, notes, _checksums(paths, path.parent), manifest.name)


def _load(selection: Selection, folder: Path, name: str, notes: Notes) -> ModelData:
    from pmor_parallel.formats.reading.assembly import assemble, stated_time_step

    matrices = assemble(selection, notes)
    dt = stated_time_step(selection.time_steps, notes)
    paths = [entry.path for entry in (*selection.matrices.values(), *selection.time_steps)]
    return ModelData(matrices, dt, notes, _checksums(paths, folder), name)


def _checksums(paths: list[Path], folder: Path) -> dict[str, str]:
    return {os.path.relpath(path, folder): sha256(path) for path in dict.fromkeys(paths)}
