"""Count how often the verdict is `tradable` when there is nothing to earn, and when there is.

python benchmarks/calibrate.py [WORLDS]

It exits with 1 if the verdict endorses more empty worlds than chance allows, or misses too many
real edges. docs/calibration.md has the counts.
"""

import runpy
import sys
from concurrent.futures import Executor
from functools import partial

import loky
import numpy as np
import pandas as pd
from scipy.stats import binom

from kalmanbt.runners import Report, compare, portfolio, run, scan, sweep, trend, walkforward
from timing import ROOT

DEFAULT_WORLDS = 100
BARS = 1000
# `run` goes through Backtrader some sixty times a world, so it gets fewer and shorter worlds.
RUN_BARS = 250
RUN_SHARE_OF_WORLDS = 1 / 4
LEVEL = 0.05
MIN_POWER = 0.9

PAIR_GRID = {"alpha": "1e-7:1e-3:log8", "threshold": "0.5:2:4"}
TREND_GRID = {"q_over_r": "1e-4:1:log32"}
# Each command's number of symbols, and its runner. With 19 or 39 simulated histories the level is
# still exactly 5%, and a world takes a fraction of the time.
COMMANDS = {
    "compare": (2, partial(compare, simulations=39)),
    "sweep of a pair": (2, partial(sweep, grid=PAIR_GRID, simulations=39, workers=1)),
    "walkforward of a pair": (
        2,
        partial(walkforward, grid=PAIR_GRID, train=250, lookback=250, step=250, workers=1),
    ),
    "scan": (6, partial(scan, top=3, lags=1, workers=1)),
    "portfolio": (6, partial(portfolio, formation=250, step=250, top=3, lags=1, workers=1)),
    "portfolio of named pairs": (4, partial(portfolio, trade=["S0,S1", "S2,S3"], simulations=39)),
    "portfolio of a trend": (
        1,
        partial(portfolio, trade="Y", methods="adaptive,steady,velocity", simulations=39),
    ),
    "trend": (1, partial(trend, simulations=39)),
    "sweep of a trend": (
        1,
        partial(sweep, grid=TREND_GRID, methods="steady", simulations=39, workers=1),
    ),
    "walkforward of a trend": (
        1,
        partial(walkforward, grid=TREND_GRID, methods="steady", lookback=250, step=250, workers=1),
    ),
    "run": (2, partial(run, ROOT / "examples/my_strategy.py", evidence="full", simulations=19)),
}
ON_ONE_SYMBOL = [name for name, (symbols, _) in COMMANDS.items() if symbols == 1]
ON_SEVERAL_SYMBOLS = [name for name, (symbols, _) in COMMANDS.items() if symbols > 1]
# The worlds in tests/worlds.py that have nothing to earn, and the commands that each can mislead.
NULL_WORLDS = {
    "random_walks": list(COMMANDS),
    "garch": list(COMMANDS),
    "closes_apart": ON_SEVERAL_SYMBOLS,
    "bouncing": ON_SEVERAL_SYMBOLS,
    "stale": ON_ONE_SYMBOL,
    "drifting": ON_ONE_SYMBOL,
    "bad_ticks": list(COMMANDS),
    "raw_dividends": ON_SEVERAL_SYMBOLS,
    "stale_leg": list(COMMANDS),
    "dates_off": ON_SEVERAL_SYMBOLS,
}
# The grids in which a sweep must still find a real edge, by their number of points.
POWER_GRIDS = {
    10: {"alpha": "1e-7:1e-3:log5", "threshold": "0.5:2:2"},
    1000: {"alpha": "1e-7:1e-3:log50", "threshold": "0.5:2:20"},
    100_000: {"alpha": "1e-7:1e-3:log1000", "threshold": "0.5:2:100"},
}


def simulate(world: str, seed: int, symbols: int, bars: int = BARS) -> pd.DataFrame:
    """Simulate closes with the function of that name in tests/worlds.py."""
    make_closes = runpy.run_path(str(ROOT / "tests/worlds.py"))[world]
    return make_closes(np.random.default_rng(seed), bars, symbols)


def is_tradable(report: Report) -> bool:
    return report.to_dict()["edge"]["verdict"] == "tradable"


def endorses_null_world(world: str, command: str, seed: int) -> bool:
    """Tell whether a command calls one world with nothing to earn `tradable`."""
    symbols, runner = COMMANDS[command]
    options = {"long_only": True} if world == "drifting" else {}
    prices = simulate(world, seed, symbols, RUN_BARS if command == "run" else BARS)
    return is_tradable(runner(data=prices, seed=seed, **options))


def finds_real_edge(points: int | None, seed: int) -> bool:
    """Tell whether a sweep of so many points, or else `compare`, endorses a reverting pair."""
    runner = partial(sweep, grid=POWER_GRIDS[points], workers=1) if points else compare
    return is_tradable(runner(simulate("reverting", seed, 2), seed=seed))


def makes_false_discovery(world: str, seed: int) -> bool:
    """Tell whether `scan` passes any pair of 20 unrelated symbols."""
    report = scan(simulate(world, seed, 20), formation=756, top=1, evidence="off", workers=1)
    return report.to_dict()["discoveries"] > 0


def check_null_worlds(pool: Executor, worlds: int) -> list[str]:
    """Print each command's false endorsements, and list those with more than chance allows."""
    failures = []
    for world, commands in NULL_WORLDS.items():
        for command in commands:
            count = int(worlds * RUN_SHARE_OF_WORLDS) if command == "run" else worlds
            endorsed = sum(pool.map(partial(endorses_null_world, world, command), range(count)))
            # A verdict whose true rate is LEVEL stays within this 99 times in 100.
            allowed = int(binom.ppf(0.99, count, LEVEL))

            line = f"{world}, {command}: tradable in {endorsed} of {count}"
            print(f"{line}; chance allows {allowed}", flush=True)
            if endorsed > allowed:
                failures.append(line)
    return failures


def check_real_edges(pool: Executor, worlds: int) -> list[str]:
    """Print how often each search finds a real edge, and list those that miss it too often."""
    failures = []
    for points in (None, *POWER_GRIDS):
        found = sum(pool.map(partial(finds_real_edge, points), range(worlds)))
        command = f"sweep of {points:,} points" if points else "compare"

        line = f"reverting, {command}: tradable in {found} of {worlds}"
        print(line, flush=True)
        if found / worlds < MIN_POWER:
            failures.append(line)
    return failures


def count_false_discoveries(pool: Executor, worlds: int) -> None:
    for world in ("random_walks", "garch"):
        found = sum(pool.map(partial(makes_false_discovery, world), range(worlds)))
        print(f"{world}, scan of 20 symbols: a discovery in {found} of {worlds}", flush=True)


def main(worlds: int) -> None:
    with loky.ProcessPoolExecutor() as pool:
        failures = check_null_worlds(pool, worlds)
        failures += check_real_edges(pool, worlds // 2)
        count_false_discoveries(pool, worlds)
    if failures:
        sys.exit("\n".join(["The verdict is not calibrated:", *failures]))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else DEFAULT_WORLDS)
