"""A nonlinear model as files beside rom.mat: its description in JSON, and its arrays."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from pmor_parallel.core.errors import InputError
from pmor_parallel.core.nonlinear import NonlinearModel
from pmor_parallel.core.nonlinear_storage import described, restored

FORMAT_VERSION = 1
FILES = DESCRIPTION, ARRAYS = "nonlinear.json", "nonlinear.npz"


def save_nonlinear(model: NonlinearModel, folder: Path) -> None:
    description, arrays = described(model)
    stored = {"format": "pmor-nonlinear", "format_version": FORMAT_VERSION, "model": description}
    (folder / DESCRIPTION).write_text(json.dumps(stored, indent=1) + "\n", encoding="utf-8")
    np.savez(folder / ARRAYS, **arrays)


def has_nonlinear(folder: Path) -> bool:
    return any((folder / name).exists() for name in FILES)


def load_nonlinear(folder: Path) -> NonlinearModel:
    """Damage raises whatever NumPy or JSON make of it."""
    stored = json.loads((folder / DESCRIPTION).read_bytes())
    if (version := stored["format_version"]) != FORMAT_VERSION:
        raise InputError(
            f"{folder / DESCRIPTION} is in format {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pmor-parallel."
        )
    with np.load(folder / ARRAYS, allow_pickle=False) as archive:
        arrays = dict(archive)
    for name, array in arrays.items():
        if np.isnan(array).any():
            raise InputError(f"{folder / ARRAYS} has NaN in {name}.")
    return restored(stored["model"], arrays)
