"""The service under load, killed twice on the way."""

from bench.measure import Bench, print_header, print_row

CLIENTS, JOBS_EACH, KILLS = 10, 10, 2


def load(bench: Bench) -> None:
    from tests.service_load import under_kills  # needs the extra dev

    seconds, error = under_kills(bench.scratch, CLIENTS, JOBS_EACH, KILLS)
    print_header(
        "The service on 2 cores; each job ran once",
        *("jobs", "clients", "kills of the server", "time", "largest relative error"),
    )
    print_row(CLIENTS * JOBS_EACH, CLIENTS, KILLS, f"{seconds:.0f} s", f"{error:.1e}")
