"""Every numeric grid axis against `threshold`, and every account option against none.

It walks the declarations, so a new option has to be given values here, and a slow corner shows.

python benchmarks/bench_axes.py [RUNS]
"""

import sys
from functools import partial

import numpy as np

from kalmanbt.runners import compare, prices, scan, sweep
from kalmanbt.settings import ACCOUNT, FOR_METHODS, OPTIONS
from timing import finish, race, show

PAIR, ONE = ("KO", "PEP"), ("SP500",)
# Each axis's ends, and the symbols and method that it is tried on. Whole numbers get fewer runs.
AXES = {
    "train": (100, 1500, PAIR, "kalman"),
    "alpha": (1e-7, 1e-3, PAIR, "kalman"),
    "rho": (0.5, 0.99, PAIR, "kalman-partial"),
    "delta": (1e-6, 1e-2, PAIR, "kalman-chan"),
    "ve": (1e-4, 1.0, PAIR, "kalman-chan"),
    "hurdle_bps": (0, 50, PAIR, "kalman-auto"),
    "z_window": (10, 500, PAIR, "kalman"),
    "exit_z": (-0.5, 0.9, PAIR, "kalman"),
    "stop_z": (1.5, 5, PAIR, "kalman"),
    "stop_loss": (0.005, 0.2, PAIR, "kalman"),
    "max_hold": (1, 500, PAIR, "kalman"),
    "window": (2, 250, ONE, "adaptive"),
    "q_over_r": (1e-4, 1, ONE, "steady"),
    "cost_bps": (0, 30, PAIR, "kalman"),
    "slippage_bps": (0, 30, PAIR, "kalman"),
    "borrow_bps": (0, 500, PAIR, "kalman"),
    "cash": (1e4, 1e6, PAIR, "kalman"),
    "leverage": (0.5, 2, PAIR, "kalman"),
    "vol_target": (0.02, 0.3, PAIR, "kalman"),
    "cash_rate": (0, 6, PAIR, "kalman"),
    "margin_bps": (0, 300, PAIR, "kalman"),
}
# The yardstick, and an option with two values.
NOT_AXES = {"threshold", "g"}
ACCOUNT_VALUES = {
    "cost_bps": 5,
    "slippage_bps": 5,
    "borrow_bps": 50,
    "fill": "next-close",
    "cash": 1e6,
    "whole_shares": True,
    "leverage": 2,
    "vol_target": 0.1,
    "cash_rate": 3,
    "margin_bps": 100,
    "trade_from": "2016-06-01",
}


def report(what: str, times: dict[str, list[float]], most: float) -> None:
    """The slowest first."""
    for name, (own, usual) in sorted(times.items(), key=lambda each: each[1][1] / each[1][0]):
        show(f"{what} {name}", own / usual, f"{own:.2f} s, {usual:.2f} s", most=most)


def axes(runs: int) -> None:
    numeric = {n for n in FOR_METHODS if OPTIONS[n].metavar.startswith(("N", "X", "PERCENT"))}
    numeric -= {n for n in numeric if OPTIONS[n].metavar == "NAME"}
    assert numeric - {"rule"} == AXES.keys() | NOT_AXES, numeric ^ (AXES.keys() | NOT_AXES)
    data, times = prices(*PAIR, *ONE, data="sample").prices, {}
    for name, (low, high, symbols, method) in AXES.items():
        values = np.linspace(low, high, runs)
        values = np.unique(values.astype(int)) if OPTIONS[name].metavar == "N" else values
        job = partial(sweep, data=data, evidence="off")
        own = partial(job, *symbols, methods=method, grid={name: values})
        levels = {"threshold": np.linspace(0.5, 2, len(values))}
        usual = partial(job, *PAIR, methods=method if symbols == PAIR else "kalman", grid=levels)
        times[f"{name}, {len(values):,} values"] = race(own, usual, rounds=2)
    report("Against threshold:", times, 4)


def account_options(runs: int) -> None:
    assert set(ACCOUNT) == ACCOUNT_VALUES.keys()
    grid = {"alpha": np.geomspace(1e-7, 1e-3, 20 * runs)}
    commands = {
        "scan": partial(scan, data="sample", top=12),
        "sweep": partial(sweep, grid=grid, evidence="off"),
        "compare, compiled": partial(compare, engine="compiled"),
    }
    for command, job in commands.items():
        each = {n: race(partial(job, **{n: v}), job, rounds=2) for n, v in ACCOUNT_VALUES.items()}
        report(f"{command}, with", each, 2.5)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 3000
    axes(count)
    account_options(count)
    finish()
