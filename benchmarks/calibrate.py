"""How often the verdict is `tradable` when there is nothing to earn, and when there is.

python benchmarks/bench_verdict.py [WORLDS]
"""

import runpy
import subprocess
import sys
import tempfile
from collections.abc import Container
from functools import partial
from pathlib import Path

import loky
import numpy as np
from scipy.stats import binom

from kalmanbt.runners import compare, portfolio, run, scan, sweep, trend, walkforward
from timing import finish, pair, race, show

ROOT = Path(__file__).resolve().parents[1]
BARS = 1000
# With 19 or 39 histories the level is still exactly 5%, and a world takes a fraction of the time.
QUICK = {"simulations": 39, "workers": 1}
PAIR_GRID = {"alpha": "1e-7:1e-3:log8", "threshold": "0.5:2:4"}
TREND_GRID = {"q_over_r": "1e-4:1:log32"}
# By their number of legs.
COMMANDS = {
    "compare": (2, partial(compare, simulations=39)),
    "sweep of a pair": (2, partial(sweep, grid=PAIR_GRID, **QUICK)),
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
    "sweep of a trend": (1, partial(sweep, grid=TREND_GRID, methods="steady", **QUICK)),
    "walkforward of a trend": (
        1,
        partial(walkforward, grid=TREND_GRID, methods="steady", lookback=250, step=250, workers=1),
    ),
    "run": (2, partial(run, ROOT / "examples/my_strategy.py", evidence="full", simulations=19)),
}
OF_ONE_LEG = ("bad_ticks", "stale_leg")
NULLS = {
    "random_walks": list(COMMANDS),
    "garch": list(COMMANDS),
    "closes_apart": [name for name, (legs, _) in COMMANDS.items() if legs > 1],
    "bouncing": [name for name, (legs, _) in COMMANDS.items() if legs > 1],
    "stale": [name for name, (legs, _) in COMMANDS.items() if legs == 1],
    "drifting": [name for name, (legs, _) in COMMANDS.items() if legs == 1],
    **{
        fault: [name for name, (legs, _) in COMMANDS.items() if legs > 1 or fault in OF_ONE_LEG]
        for fault in ("bad_ticks", "raw_dividends", "stale_leg", "dates_off")
    },
}
POWER_GRIDS = {
    10: {"alpha": "1e-7:1e-3:log5", "threshold": "0.5:2:2"},
    1000: {"alpha": "1e-7:1e-3:log50", "threshold": "0.5:2:20"},
    100_000: {"alpha": "1e-7:1e-3:log1000", "threshold": "0.5:2:100"},
}


def world(name: str, seed: int, legs: int, bars: int = BARS) -> object:
    return runpy.run_path(str(ROOT / "tests/worlds.py"))[name](
        np.random.default_rng(seed), bars, legs
    )


def is_endorsed(null: str, command: str, seed: int) -> bool:
    legs, runner = COMMANDS[command]
    options = {"long_only": True} if null == "drifting" else {}
    # A strategy goes through Backtrader some sixty times a world.
    prices = world(null, seed, legs, 250 if command == "run" else BARS)
    return runner(data=prices, seed=seed, **options).to_dict()["edge"]["verdict"] == "tradable"


def is_found(points: int | None, seed: int) -> bool:
    runner = partial(sweep, grid=POWER_GRIDS[points], workers=1) if points else compare
    return runner(world("reverting", seed, 2), seed=seed).to_dict()["edge"]["verdict"] == "tradable"


def has_discovery(null: str, seed: int) -> bool:
    report = scan(world(null, seed, 20), formation=756, top=1, evidence="off", workers=1)
    return report.to_dict()["discoveries"] > 0


def null_rates(worlds: int, chosen: Container[str] = COMMANDS) -> None:
    with loky.ProcessPoolExecutor() as pool:
        for null, commands in NULLS.items():
            for command in (name for name in commands if name in chosen):
                count = worlds // 4 if command == "run" else worlds
                found = sum(pool.map(partial(is_endorsed, null, command), range(count)))
                # A true rate of 5% stays within this 99 times in 100.
                most = round(100 * binom.ppf(0.99, count, 0.05) / count, 1)
                show(
                    f"{null}, {command}: % tradable",
                    100 * found / count,
                    f"{found} of {count}",
                    most=most,
                )


def rates(worlds: int) -> None:
    null_rates(worlds)
    with loky.ProcessPoolExecutor() as pool:
        for points in (None, *POWER_GRIDS):
            count, what = worlds // 2, f"sweep of {points:,}" if points else "compare"
            found = sum(pool.map(partial(is_found, points), range(count)))
            show(
                f"a real edge, {what}: % tradable",
                100 * found / count,
                f"{found} of {count}",
                least=90,
            )
        for null in ("random_walks", "garch"):
            found = sum(pool.map(partial(has_discovery, null), range(worlds)))
            show(
                f"{null}, 20 symbols: % with a discovery",
                100 * found / worlds,
                f"{found} of {worlds}",
            )


def cost() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for what, flags in (("with its report", ["--out", folder]), ("the table", ["--no-report"])):
            command = [sys.executable, "-m", "kalmanbt", "compare", *flags, "--evidence"]
            call = partial(subprocess.run, capture_output=True, check=True)
            on, off = race(*(partial(call, [*command, level]) for level in ("auto", "off")))
            detail = f"{on:.2f} s, {off:.2f} s without"
            show(f"compare, {what}: share that is evidence", 1 - off / on, detail, most=0.25)
    runs, prices = 200_000, pair()
    grid = {"alpha": "1e-7:1e-3:log2000", "threshold": "0.5:2:100"}
    on, off = race(
        *(partial(sweep, prices, grid=grid, evidence=e) for e in ("auto", "off")), rounds=3
    )
    detail = f"{on:.2f} s, {off:.2f} s without"
    show(
        "sweep: evidence, in thousands of backtests", (on / off - 1) * runs / 1000, detail, most=200
    )


if __name__ == "__main__":
    cost()
    rates(int(sys.argv[1]) if sys.argv[1:] else 100)
    finish()
