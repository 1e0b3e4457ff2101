"""Starting another Python that imports this very copy of the package."""

from __future__ import annotations

import sys
from pathlib import Path

#: A module's name follows. -P keeps files in the working directory from shadowing modules.
PYTHON = (sys.executable, *["-P"] * (sys.version_info >= (3, 11)), "-m")


def uninstalled_root() -> str | None:
    """The folder that PYTHONPATH must name, unless the package is installed."""
    root = Path(__file__).resolve().parents[2]
    return None if root.name in ("site-packages", "dist-packages") else str(root)
