"""Where the models are, and their matrices whole, for peers and references."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from pmor_parallel.core.rows import RowSource, Transposed
from pmor_parallel.examples.catalog import PREFIX

MODELS = Path(os.environ.get("PMOR_MODELS", Path(__file__).resolve().parents[2] / "shared/models"))


def located(model: str) -> str:
    """Of an example, a published model's file name, or an absolute path."""
    if model.startswith(PREFIX):
        return model
    if not (MODELS / model).exists():
        raise FileNotFoundError(f"{model} is not in {MODELS}. Set PMOR_MODELS to its folder.")
    return str(MODELS / model)


def label(model: str) -> str:
    return f"`{Path(model.removeprefix(PREFIX).partition(',')[0]).stem}`"


def whole(matrix: Any) -> Any:
    if isinstance(matrix, Transposed):
        return whole(matrix.source).T
    return matrix.rows(0, matrix.shape[0]) if isinstance(matrix, RowSource) else matrix
