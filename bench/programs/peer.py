"""The peers' side of each comparison, with their defaults: peer.py TASK MODEL.mat ORDER OUT.npz."""

import sys
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse


def pymor_model(stored: dict[str, Any]) -> Any:
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel

    set_log_levels({"pymor": "ERROR"})
    B, C = (scipy.sparse.csr_matrix(stored[name]).toarray().astype(float) for name in "BC")
    return LTIModel.from_matrices(stored["A"], B, C, E=stored.get("E"))


def pymor_bt(stored: dict[str, Any], order: int) -> dict[str, np.ndarray]:
    from pymor.reductors.bt import BTReductor

    model = pymor_model(stored)
    BTReductor(model).reduce(order)
    return {"hsv": model.hsv()}


def pymor_lqg(stored: dict[str, Any], order: int) -> dict[str, np.ndarray]:
    from pymor.reductors.bt import LQGBTReductor

    model = pymor_model(stored)
    LQGBTReductor(model).reduce(order)
    return {"hsv": model._hankel_svd("lqg")[1]}


def pymor_irka(stored: dict[str, Any], order: int) -> dict[str, np.ndarray]:
    from pymor.reductors.h2 import IRKAReductor

    A, B, C, _, E = IRKAReductor(pymor_model(stored)).reduce(order).to_matrices(format="dense")
    return {"A": A, "B": B, "C": C, "E": np.eye(order) if E is None else E}


def slicot_bt(stored: dict[str, Any], order: int) -> dict[str, np.ndarray]:
    from slycot import ab09ad

    A, B, C = (stored[name] for name in "ABC")
    return {"hsv": ab09ad("C", "B", "N", *B.shape, len(C), A, B, C, nr=order)[-1]}


def pymor_structure(shapes: str, stored: dict[str, Any], order: int) -> dict[str, np.ndarray]:
    """A congruence with Krylov vectors or modes: either takes a single factorization."""
    from pymor.algorithms.eigs import eigs
    from pymor.algorithms.gram_schmidt import gram_schmidt
    from pymor.algorithms.krylov import arnoldi
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import SecondOrderModel
    from pymor.reductors.basic import SOLTIPGReductor

    set_log_levels({"pymor": "ERROR"})
    M, K, (alpha, beta) = stored["M"], stored["K"], stored["rayleigh"].ravel()
    B, C = (scipy.sparse.csr_matrix(stored[name]).toarray() for name in ("B", "Cp"))
    model = SecondOrderModel.from_matrices(M, alpha * M + beta * K, K, B, C)
    if shapes == "krylov":
        V = arnoldi(model.M, model.K, model.B.as_range_array(), order // 2 // B.shape[1])
    else:
        V = gram_schmidt(eigs(model.K, model.M, k=order // 2, sigma=0.0)[1].real)
    rom = SOLTIPGReductor(model, V, V).reduce().to_lti()
    A, B, C, _, E = rom.to_matrices(format="dense")
    return {"A": A, "B": B, "C": C, "E": E}


def scipy_modes(stored: dict[str, Any], count: int) -> dict[str, np.ndarray]:
    """The slowest modes and the static response, from which the response on a low band follows."""
    import scipy.sparse.linalg

    M, K = stored["M"], stored["K"]
    B, C = (scipy.sparse.csr_matrix(stored[name]).toarray() for name in ("B", "Cp"))
    solve = scipy.sparse.linalg.splu(K.tocsc()).solve
    inverse = scipy.sparse.linalg.LinearOperator(K.shape, solve, dtype=float)
    squares, shapes = scipy.sparse.linalg.eigsh(K, count, M, sigma=0.0, OPinv=inverse)
    return {"squares": squares, "B": shapes.T @ B, "C": C @ shapes, "static": C @ solve(B)}


TASKS = {
    "pymor-bt": pymor_bt,
    "pymor-lqg": pymor_lqg,
    "pymor-irka": pymor_irka,
    "pymor-arnoldi": partial(pymor_structure, "krylov"),
    "pymor-modal": partial(pymor_structure, "modes"),
    "scipy-modes": scipy_modes,
    "slicot-bt": slicot_bt,
}

if __name__ == "__main__":
    task, model_file, order, out = sys.argv[1:]
    np.savez(out, **TASKS[task](scipy.io.loadmat(model_file), int(order)))
