"""The examples in the docs run, and the reference leaves nothing out."""

import re
import shlex
import sys

import pytest

import pmor_parallel
from pmor_parallel.core.options import DECLARATIONS
from tests.launch_support import CHECKOUT, output_of, run, run_ranks

# Those of install.md change the machine; test_packaging.py runs their equivalents.
PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
RUNNABLE = [page for page in PAGES if page.name not in ("install.md", "model-files.md")]


def blocks(language):
    return [
        pytest.param(code, id=f"{page.stem}-{index}")
        for page in RUNNABLE
        for index, code in enumerate(re.findall(f"```{language}\n(.*?)```", page.read_text(), re.S))
    ]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples(code, tmp_path):
    output_of(run_ranks(2, sys.executable, "-m", "mpi4py", "-c", code, cwd=tmp_path))


@pytest.mark.parametrize("code", blocks("sh"))
def test_commands(code, tmp_path):
    for line in code.splitlines():
        program, *words = shlex.split(line, comments=True)
        assert program == "launch/pmor"
        assert output_of(run(sys.executable, "-m", "pmor_parallel", *words, cwd=tmp_path))


def test_every_option_and_public_name_is_documented():
    flags = (CHECKOUT / "docs" / "command-line.md").read_text()
    assert [name for name in DECLARATIONS if f"`--{name.replace('_', '-')}" not in flags] == []
    names = (CHECKOUT / "docs" / "python.md").read_text()
    assert [name for name in pmor_parallel.__all__ if f"`{name}" not in names] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
