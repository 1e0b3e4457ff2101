"""NumPy values, complex numbers and infinity in the JSON that any parser takes."""

from __future__ import annotations

import math
from typing import Any


def plain(value: Any) -> Any:
    """Strict JSON, which has no infinity: such a number is written as null."""
    if hasattr(value, "tolist"):  # NumPy's, which the command line must start without
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value
