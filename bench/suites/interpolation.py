"""IRKA, against pyMOR."""

import numpy as np
import scipy.io
import scipy.sparse

import pmor_parallel as pmor
from bench.comparison import Comparison
from bench.measure import Bench
from bench.models import located
from bench.peers import run_peer
from bench.tables import Table, scientific


def irka(bench: Bench) -> list[Table]:
    table, order = Comparison("H2 error: peer, 2 ranks"), bench.sized(20, 4)
    # The peer's seconds: enough to finish, enough to show the gap, and none.
    for model, limit in bench.sized(
        {"rail_1357.mat": 120, "rail_20209.mat": 60, "rail_79841.mat": 0},
        {"rail_371.mat": 120, "rail_1357.mat": 0},
    ).items():
        runs = bench.one_and_two(model, "--method", "irka", "--order", order, repeats=1)
        peer = run_peer(bench, "pymor-irka", model, order, limit) if limit else None
        roms = (
            pmor.ReducedModel(**peer.values) if peer and peer.values else None,
            runs[1].result.rom,
        )
        errors = (None if rom is None else _h2_error(bench, model, rom) for rom in roms)
        table.compare(model, peer, runs, ", ".join(scientific(error, 3) for error in errors))
    return [table]


def _h2_error(bench: Bench, model: str, rom: pmor.ReducedModel) -> float:
    """The H2 norm of the difference, as one large sparse system."""
    full, path = scipy.io.loadmat(located(model)), bench.scratch / "difference.mat"
    difference = {
        "A": scipy.sparse.block_diag([full["A"], np.linalg.solve(rom.E, rom.A)]),
        "E": scipy.sparse.block_diag([full["E"], np.eye(rom.order)]),
        "B": scipy.sparse.vstack(
            [scipy.sparse.csr_matrix(full["B"]), np.linalg.solve(rom.E, rom.B)]
        ),
        "C": scipy.sparse.hstack([scipy.sparse.csr_matrix(full["C"]), -rom.C]),
    }
    scipy.io.savemat(path, difference)
    return bench.on_ranks(2, "h2_norm.py", path)
