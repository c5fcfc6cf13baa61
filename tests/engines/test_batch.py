"""The compiled engine against Backtrader."""

import numpy as np
import pytest

from helpers import (
    HEDGES,
    SHARED,
    SHORT,
    TRENDS,
    assert_engines_agree,
    make_pair,
    market_and_backtest,
    needs_shared,
    random_execution,
    random_financing,
    with_opens,
)
from kalmanbt.research.search._grid import build_grids
from kalmanbt.runners import prices


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.long_after(5)
def test_pairs_agree(seed):
    rng = np.random.default_rng(seed)
    data = with_opens(make_pair(seed, 260, rng.choice([0.8, 1]), rng.choice([0.01, 0.08])), seed)
    options = random_execution(rng) | {
        "train": 60,
        "rehedge": rng.random() < 0.3,
        "center": rng.random() < 0.3,
    }
    options |= {
        "fit": rng.choice(["ls", "mle"], p=[0.9, 0.1]),
        "rho": [0.9, "auto"][rng.integers(2)],
    }
    grid = {
        "z_window": [7, 16, 33] if seed % 3 else [32],
        "threshold": "0.4:2:23" if seed % 7 else ["auto"],
    }
    method = HEDGES[seed % len(HEDGES)]
    if method.startswith("kalman"):
        grid["alpha"] = "1e-7:1e-2:log7"
    if seed % 4 == 0:
        options["rule"] = "linear"
    elif seed % 4 == 1:
        grid |= {
            "stop_z": [2.2, 9],
            "stop_loss": [0.005, None],
            "max_hold": [4, 50],
            "exit_z": [-0.2, 0.5],
        }
    market, backtest = market_and_backtest(data, method, **options)
    if options["fill"] != "close":
        backtest = backtest.with_terms(delay=int(rng.integers(3)))
    assert_engines_agree(market, backtest, grid, rng.integers(10**6, size=4))


@pytest.mark.parametrize("seed", range(32))
@pytest.mark.long_after(4)
def test_trends_agree_through_ruin_too(seed):
    rng = np.random.default_rng(seed)
    data = with_opens(make_pair(seed, 200, 1, rng.choice([0.01, 0.4]))[["Y"]], seed)
    market, backtest = market_and_backtest(
        data, TRENDS[seed % len(TRENDS)], **random_execution(rng)
    )
    grid = {"window": [3, 10, 25], "long_only": [False, True], "cost_bps": [0, 7]}
    grid |= {
        name: values
        for name, values in {"q_over_r": "1e-4:5:log70", "g": [1, 0.5]}.items()
        if name in backtest.params
    }
    assert_engines_agree(market, backtest, grid, rng.integers(10**6, size=4))


@pytest.mark.parametrize(
    "grid", [{"z_window": [9, 31]}, {"threshold": [0.5, 1.4]}, {"stop_loss": [0.002, 0.5]}]
)
def test_two_runs_on_one_filter_agree(grid):
    market, backtest = market_and_backtest(make_pair(2), "kalman", train=60, z_window=20)
    first, second = assert_engines_agree(market, backtest, grid, [0, 1]).total_return
    assert first != second


def test_a_ruined_pair_agrees():
    pair = make_pair(1)
    market, backtest = market_and_backtest(pair, "kalman", train=60, z_window=20)
    short = np.flatnonzero(backtest.run(market).bars["signal"] < 0)[3]
    pair.iloc[short + 1 :, 0] *= 5
    market, backtest = market_and_backtest(pair, "kalman", train=60, z_window=20)
    assert assert_engines_agree(market, backtest, {"cost_bps": [0, 5]}, [0, 1]).total_return[0] < -1


@needs_shared
@pytest.mark.parametrize("method", HEDGES)
@pytest.mark.parametrize(
    ("source", "pair"),
    [
        ("book_pairs.csv", ("EWA", "EWC")),
        ("book_pairs.csv", ("KO", "PEP")),
        ("ohlc", ("EWA", "EWC")),
    ],
)
@pytest.mark.long_after(3)
def test_real_pairs_agree(source, pair, method):
    market, backtest = market_and_backtest(
        prices(*pair, data=SHARED / "prices" / source).prices, method, cost_bps=5
    )
    fills = ["close", "next-open" if source == "ohlc" else "next-close"]
    assert_engines_agree(market, backtest, {"fill": fills}, [0, 1])


LANE_AXES = {
    "leverage": [0.5, 1, 30],
    "vol_target": [0.02, 0.3],
    "cash": [200.0, 1e5],
    "cash_rate": [-1, 0, 7],
    "margin_bps": [0, 900],
    "rho": [-0.3, 0.5, 0.97],
    "hurdle_bps": [0, 30, 90],
}


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.long_after(2)
def test_the_accounts_options_and_a_methods_vary_within_one_batch(seed):
    rng, method = np.random.default_rng(seed), ["kalman-partial", "kalman-auto"][seed % 2]
    options = random_execution(rng) | random_financing(rng) | SHORT | {"train": 70}
    options |= {"fit": "mle"} if seed == 6 else {}
    market, backtest = market_and_backtest(with_opens(make_pair(seed)), method, **options)
    grid = {n: v for n, v in LANE_AXES.items() if n in backtest.params and rng.random() < 0.7}
    [every] = build_grids(grid, [backtest])
    assert len(list(every.batches(market))) == 1
    assert_engines_agree(market, backtest, grid, rng.integers(len(every), size=5), 40 * (seed % 4))
