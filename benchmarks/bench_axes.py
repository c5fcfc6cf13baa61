"""A sweep of each numeric option against one of `threshold`, and each account option against none.

This shows which options are slow. It checks its lists against the declared options, so a new
option has to be given values here.
"""

from functools import partial

import numpy as np

from kalmanbt.runners import compare, prices, scan, sweep
from kalmanbt.settings import ACCOUNT, FOR_METHODS, OPTIONS
from timing import race, show_time_ratio, size

RUNS = size(3000, smoke=4)
PAIR = ("KO", "PEP")
INDEX = ("SP500",)
# Each axis's lowest and highest value, and the symbols and method that it is tried on.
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
    "window": (2, 250, INDEX, "adaptive"),
    "q_over_r": (1e-4, 1, INDEX, "steady"),
    "cost_bps": (0, 30, PAIR, "kalman"),
    "slippage_bps": (0, 30, PAIR, "kalman"),
    "borrow_bps": (0, 500, PAIR, "kalman"),
    "cash": (1e4, 1e6, PAIR, "kalman"),
    "leverage": (0.5, 2, PAIR, "kalman"),
    "vol_target": (0.02, 0.3, PAIR, "kalman"),
    "cash_rate": (0, 6, PAIR, "kalman"),
    "margin_bps": (0, 300, PAIR, "kalman"),
}
# `threshold` is the yardstick, `g` has only two values, and `rule` is not a number.
NOT_AXES = {"threshold", "g", "rule"}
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


def assert_every_option_has_values() -> None:
    numeric = set()
    for name in FOR_METHODS:
        metavar = OPTIONS[name].metavar
        if metavar != "NAME" and metavar.startswith(("N", "X", "PERCENT")):
            numeric.add(name)
    assert numeric - NOT_AXES == AXES.keys(), (numeric - NOT_AXES) ^ AXES.keys()
    assert set(ACCOUNT) == ACCOUNT_VALUES.keys(), set(ACCOUNT) ^ ACCOUNT_VALUES.keys()


def show_slowest_first(times: dict[str, list[float]]) -> None:
    """Print each label's time against its yardstick's, in falling order of their ratio."""
    ratios = {label: seconds / yardstick for label, (seconds, yardstick) in times.items()}
    for label in sorted(ratios, key=ratios.get, reverse=True):
        show_time_ratio(label, *times[label])


def grid_axes() -> None:
    """Time a grid of each option against as many thresholds. Whole numbers give fewer values."""
    data = prices(*PAIR, *INDEX, data="sample").prices
    run_sweep = partial(sweep, data=data, evidence="off")

    times = {}
    for name, (low, high, symbols, method) in AXES.items():
        values = np.linspace(low, high, RUNS)
        if OPTIONS[name].metavar == "N":
            values = np.unique(values.astype(int))
        thresholds = np.linspace(0.5, 2, len(values))
        pair_method = method if symbols == PAIR else "kalman"

        times[f"{len(values):,} values of {name}, against threshold"] = race(
            partial(run_sweep, *symbols, methods=method, grid={name: values}),
            partial(run_sweep, *PAIR, methods=pair_method, grid={"threshold": thresholds}),
            rounds=2,
        )
    show_slowest_first(times)


def account_options() -> None:
    """Time three commands with each account option in turn, against the same with none."""
    grid = {"alpha": np.geomspace(1e-7, 1e-3, 20 * RUNS)}
    commands = {
        "scan": partial(scan, data="sample", top=12),
        "sweep": partial(sweep, grid=grid, evidence="off"),
        "Compiled compare": partial(compare, engine="compiled"),
    }
    for command, job in commands.items():
        variants = [partial(job, **{name: value}) for name, value in ACCOUNT_VALUES.items()]
        default_seconds, *variant_seconds = race(job, *variants, rounds=2)

        times = {}
        for name, seconds in zip(ACCOUNT_VALUES, variant_seconds, strict=True):
            times[f"{command} with {name}, against without"] = [seconds, default_seconds]
        show_slowest_first(times)


if __name__ == "__main__":
    assert_every_option_has_values()
    grid_axes()
    account_options()
