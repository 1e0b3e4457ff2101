"""Packages that only some requests need."""

from __future__ import annotations

from importlib.util import find_spec

from pmor_parallel.core.errors import SetupError

# The extras of pyproject.toml: what needs each, and its modules, which pip knows by the same names.
_EXTRAS = {
    "report": ("The HTML report", ("matplotlib",)),
    "control": ("Conversion to python-control", ("control",)),
    "pymor": ("Conversion to pyMOR", ("pymor",)),
    "service": ("The service", ("fastapi", "uvicorn", "python_multipart", "psutil", "matplotlib")),
}


def require_extra(name: str) -> None:
    """Raise SetupError unless the extra is installed. It imports nothing if so: call it early."""
    purpose, modules = _EXTRAS[name]
    if missing := " ".join(module for module in modules if find_spec(module) is None):
        import numpy

        raise SetupError(
            f"{purpose} needs {missing}, which is not installed. Run `python -m pip install "
            f"{missing} numpy=={numpy.__version__}`, which keeps the NumPy that petsc4py was built "
            f"for, or set PMOR_EXTRAS={name} for launch/pmor and launch/python."
        )
