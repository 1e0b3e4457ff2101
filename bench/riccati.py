"""LQG balancing."""

from bench.measure import Bench, hsv_error, print_header, print_row

MODEL, ORDER = "rail_20209.mat", 20


def lqg(bench: Bench) -> None:
    print_header(
        f"LQG balancing against pyMOR's, order {ORDER}",
        *("model", "pyMOR", "1 rank", "2 ranks", "pyMOR / 1 rank", "value error: pyMOR, ours"),
    )
    one, two = bench.one_and_two(MODEL, "--method", "lqg", "--order", ORDER)
    finest = bench.ours(MODEL, "--method", "lqg", "--rtol", 1e-7).result.hsv
    peer = bench.peer("pymor-lqg", MODEL, ORDER)
    errors = hsv_error(peer.values["hsv"], finest, ORDER) if peer.values else "–"
    print_row(
        *(MODEL, peer, f"{one.seconds:.2f} s", f"{two.seconds:.2f} s", peer.over(one)),
        f"{errors}, {hsv_error(one.result.hsv, finest, ORDER)}",
    )
