"""IRKA."""

import numpy as np
import scipy.io
import scipy.sparse

import pmor_parallel as pmor
from bench.measure import Bench, located, print_header, print_row

ORDER = 20
FLAGS = ("--method", "irka", "--order", ORDER)


def irka(bench: Bench) -> None:
    print_header(
        f"IRKA against pyMOR's, order {ORDER}",
        *("model", "pyMOR", "1 rank", "2 ranks", "pyMOR / 1 rank", "1 / 2 ranks"),
        "H2 error: pyMOR, ours",
    )
    for model, with_peer in (("rail_20209.mat", True), ("rail_79841.mat", False)):
        one, two = bench.one_and_two(model, *FLAGS)
        peer = bench.peer("pymor-irka", model, ORDER) if with_peer else None
        roms = [pmor.ReducedModel(**peer.values) if peer and peer.values else None, one.result.rom]
        errors = ["–" if rom is None else f"{_h2_error(bench, model, rom):.4e}" for rom in roms]
        print_row(
            *(model, peer or "–", f"{one.seconds:.2f} s", f"{two.seconds:.2f} s"),
            *(peer.over(one) if peer else "–", f"{one.seconds / two.seconds:.2f}×"),
            ", ".join(errors),
        )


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
