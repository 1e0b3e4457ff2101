"""The peers' side of each comparison, with their defaults: peer.py TASK MODEL.mat ORDER OUT.npz."""

import sys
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


def pymor_irka(stored: dict[str, Any], order: int) -> dict[str, np.ndarray]:
    from pymor.reductors.h2 import IRKAReductor

    A, B, C, _, E = IRKAReductor(pymor_model(stored)).reduce(order).to_matrices(format="dense")
    return {"A": A, "B": B, "C": C, "E": np.eye(order) if E is None else E}


def slicot_bt(stored: dict[str, Any], order: int) -> dict[str, np.ndarray]:
    from slycot import ab09ad

    A, B, C = (stored[name] for name in "ABC")
    return {"hsv": ab09ad("C", "B", "N", *B.shape, len(C), A, B, C, nr=order)[-1]}


TASKS = {"pymor-bt": pymor_bt, "pymor-irka": pymor_irka, "slicot-bt": slicot_bt}

if __name__ == "__main__":
    task, model_file, order, out = sys.argv[1:]
    np.savez(out, **TASKS[task](scipy.io.loadmat(model_file), int(order)))
