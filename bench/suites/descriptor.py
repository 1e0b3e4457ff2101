"""Published circuits and a power grid, all with a singular E."""

import numpy as np

from bench.measure import Bench
from bench.models import label, located
from bench.references import exact_response, gains
from bench.tables import Table, scientific, seconds
from pmor_parallel.formats.reading import read_model

# Each with the frequency up to which its error is measured, which for `krylov` ends the band too.
_CASES = [
    ("rcl_index1.mat", "bt", 1e8),
    ("rcl_index2.mat", "bt", 1e8),
    ("bips98_606.mat", "bt", 1e8),
    ("MNA_1.mat", "bt", 1e19),
    ("MNA_1.mat", "krylov", 1e10),
    ("MNA_5.mat", "krylov", 1.0),
]


def published(bench: Bench) -> list[Table]:
    table = Table("model", "n", "method", "up to, rad/s", "order", "peak gain", "error", "time")
    for model, method, high in bench.sized(_CASES, [_CASES[1], _CASES[4]]):
        if method == "krylov":
            band, omega = ("--band", 0, high), np.linspace(0, high, 60)
        else:
            band, omega = (), np.append(0, np.geomspace(1e-3, high, 59))
        run = bench.ours(model, "--method", method, "--rtol", 1e-4, *band)
        result, exact = run.result, exact_response(read_model(located(model)).matrices, omega)
        error = gains(result.rom.frequency_response(omega) - exact).max()
        table.add(
            *(label(model), result.n, f"`{method}`", scientific(high), result.order),
            *(scientific(result.details["gain"], 2), scientific(error, 2), seconds(run.seconds)),
        )
    return [table]
