"""A parametric model as files beside rom.mat: its description in JSON, and its arrays."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pmor_parallel.core.errors import InputError
from pmor_parallel.core.formulas import parse_formula
from pmor_parallel.core.interpolants import Interpolant
from pmor_parallel.core.parameters import Box
from pmor_parallel.core.parametric import AffineModel, InterpolatedModel, ParametricModel, Terms
from pmor_parallel.core.reduced import ReducedModel

FORMAT_VERSION = 1
DESCRIPTION, ARRAYS = "parametric.json", "parametric.npz"


def save_parametric(model: ParametricModel, folder: Path) -> None:
    description: dict[str, Any] = {
        "format": "pmor-parametric",
        "format_version": FORMAT_VERSION,
        "parameters": [asdict(parameter) for parameter in model.parameters],
        "initial_states": model.initial_states,
    }
    arrays: dict[str, Any] = {}
    if isinstance(model, AffineModel):
        texts = {name: [*map(str, terms.coefficients)] for name, terms in model.terms.items()}
        description |= {"form": "affine", "coefficients": texts}
        arrays = {name: terms.matrices for name, terms in model.terms.items()}
    elif isinstance(model, InterpolatedModel):
        kind, grids = model.interpolant.kind, model.interpolant.grids
        grids = [(sign, tuple(map(int, counts))) for sign, counts in grids]
        description |= {"form": "interpolated", "interpolation": kind, "grids": grids}
        for node, local in enumerate(model.local_models):
            arrays |= {f"{name}{node}": getattr(local, name) for name in "ABCDE"}
    (folder / DESCRIPTION).write_text(json.dumps(description, indent=1) + "\n", encoding="utf-8")
    np.savez(folder / ARRAYS, **arrays)


def load_parametric(folder: Path) -> ParametricModel:
    """Damage raises whatever NumPy or JSON make of it."""
    description = json.loads((folder / DESCRIPTION).read_bytes())
    if (version := description["format_version"]) != FORMAT_VERSION:
        raise InputError(
            f"{folder / DESCRIPTION} is in format {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pmor-parallel."
        )
    ranges = {p["name"]: (p["low"], p["high"], p["scale"]) for p in description["parameters"]}
    box, states = Box.checked(ranges), description["initial_states"]
    with np.load(folder / ARRAYS, allow_pickle=False) as arrays:
        if description["form"] == "affine":
            terms = {
                name: Terms(tuple(parse_formula(text, box.names) for text in texts), arrays[name])
                for name, texts in description["coefficients"].items()
            }
            return AffineModel(box, terms, states)
        interpolant = Interpolant(description["interpolation"], description["grids"])
        local_models = [
            ReducedModel(*(arrays[f"{name}{node}"] for name in "ABCDE"))
            for node in range(len(interpolant.nodes))
        ]
    return InterpolatedModel(box, interpolant, local_models, states)
