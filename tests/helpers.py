import json
import shutil
import sys
from pathlib import Path

import backtrader as bt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

from kalmanbt.engines._runs import Runs
from kalmanbt.research.backtests._resolve import market_and_backtests
from kalmanbt.research.inputs._request import TradeRequest, build_settings
from kalmanbt.research.search._grid import build_grids
from kalmanbt.runners import compare, prices, trend
from kalmanbt.runners.cli._app import app
from kalmanbt.settings import HEDGE_METHODS, TREND_METHODS

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES, SHARED = ROOT / "examples", ROOT.parent / "shared"
SOURCE_FOLDERS = sorted(path.parent.name for path in ROOT.glob("*/__init__.py"))
COMMAND = [sys.executable, "-m", "kalmanbt"]
# The lists of methods come from their table, so the tests try a new filter at once.
# A self-tuning filter needs more `first_bars` than most tests train on, and has tests of its own.
EVERY_HEDGE = tuple(name for name, entry in HEDGE_METHODS.items() if not entry.first_bars)
HEDGES = tuple(name for name in EVERY_HEDGE if HEDGE_METHODS[name].style == "spread")
KALMAN_HEDGES = tuple(name for name in HEDGES if "fit" in HEDGE_METHODS[name].options)
TRENDS = tuple(name for name, entry in TREND_METHODS.items() if entry.style == "gap")
KALMAN_TRENDS = tuple(name for name in TRENDS if name != "moving-average")
SHORT = {"train": 60, "z_window": 20}
NO_VECTORBT = "vectorbt is not installed: it has no release for Python 3.15 or Intel Macs"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data is absent")


def shared_cases(file, key=None):
    if not SHARED.is_dir():
        return [None]
    cases = json.loads((SHARED / file).read_text("utf-8"))
    return cases[key] if key else cases


def make_pair(seed=0, bars=300, persistence=0.9, noise=0.01):
    """Closes of Y and X. With persistence 1 the spread is a random walk."""
    rng = np.random.default_rng(seed)
    x = np.log(50) + rng.normal(0, 0.01, bars).cumsum()
    y = 0.5 + 0.8 * x + lfilter([1], [1, -persistence], rng.normal(0, noise, bars))
    return pd.DataFrame(np.exp([y, x]).T, pd.bdate_range("2015-01-01", periods=bars), ["Y", "X"])


def make_basket(seed=0, legs=3, bars=300, persistence=0.9):
    """Closes of Y, X1, X2 and so on. The hedges share a factor, and some ratios are negative."""
    rng = np.random.default_rng(seed)
    steps = rng.normal(0, 0.01, (legs - 1, bars)) + rng.normal(0, 0.005, bars)
    x = rng.uniform(2, 5, (legs - 1, 1)) + steps.cumsum(axis=1)
    y = rng.uniform(-0.3, 0.8, legs - 1) @ (x - x[:, :1]) + 3
    y += lfilter([1], [1, -persistence], rng.normal(0, 0.01, bars))
    names = ["Y", *(f"X{leg}" for leg in range(1, legs))]
    return pd.DataFrame(np.exp([y, *x]).T, pd.bdate_range("2015-01-01", periods=bars), names)


def make_universe(seed=0, bars=300):
    """Closes of A0 to C2. Those with one letter share a random walk."""
    rng = np.random.default_rng(seed)
    walks = rng.normal(0, 0.01, (3, bars)).cumsum(axis=1).repeat(3, axis=0)
    own = lfilter([1], [1, -0.9], rng.normal(0, 0.008, (9, bars)))
    names = [f"{letter}{number}" for letter in "ABC" for number in range(3)]
    closes = np.exp(rng.uniform(2, 5, (9, 1)) + walks + own).T
    return pd.DataFrame(closes, pd.bdate_range("2015-01-01", periods=bars), names)


def assert_engines_agree(market, backtest, grid, runs, since=0):
    """The compiled engine's metrics, having compared the given runs with Backtrader."""
    [grid] = build_grids(grid, [backtest])
    marks = np.array([len(market) // 2, len(market) - 1])
    batch = grid.evaluate(market, 0, len(grid), marks, since)
    for run in np.array(runs) % len(grid):
        event = Runs.of(grid.backtest_at(run).run(market), market, marks, since)
        for ours, theirs in zip(batch, event, strict=True):
            np.testing.assert_allclose(ours[..., run], theirs[..., 0], rtol=1e-9, atol=1e-9)
        assert batch.metrics.trades[run] == event.metrics.trades[0]
    return batch.metrics


def assert_results_agree(ours, theirs):
    for table in ("bars", "trades", "fills", "weights", "positions"):
        frames = [getattr(result, table) for result in (ours, theirs)]
        if table == "fills" and ours.sleeves:  # Within a bar, symbols come in any order.
            frames = [frame.sort_values(["date", "symbol"], ignore_index=True) for frame in frames]
        pd.testing.assert_frame_equal(*frames, rtol=1e-9, atol=1e-7)
    assert ours.metrics == pytest.approx(theirs.metrics, rel=1e-9, abs=1e-8, nan_ok=True)
    assert sorted(ours.notes) == sorted(theirs.notes), (ours.notes, theirs.notes)
    assert (ours.params, ours.fitted) == (theirs.params, theirs.fitted)
    assert list(ours.sleeves) == list(theirs.sleeves)
    for name, history in ours.sleeves.items():
        pd.testing.assert_frame_equal(history, theirs.sleeves[name], rtol=1e-7, atol=1e-7)


def random_execution(rng):
    options = {name: rng.choice([0, rng.uniform(0, 30)]) for name in ("cost_bps", "slippage_bps")}
    options |= {"borrow_bps": rng.choice([0, 400]), "whole_shares": rng.random() < 0.4}
    return options | {
        "fill": rng.choice(["close", "next-open", "next-close"]),
        "cash": rng.choice([150, 1e5]),
    }


def random_financing(rng):
    options = {"leverage": rng.uniform(0.5, 4), "vol_target": rng.uniform(0.05, 0.3)}
    options |= {"cash_rate": rng.uniform(-1, 9), "margin_bps": 200, "trade_from": "2015-06-06"}
    return {name: value for name, value in options.items() if rng.random() < 0.7}


def with_opens(closes, seed=0):
    rng, frames = np.random.default_rng(seed), {}
    for symbol, close in closes.items():
        opens = close.shift(fill_value=close.iloc[0]) * np.exp(rng.normal(0, 0.004, len(close)))
        both = pd.DataFrame({"open": opens, "close": close})
        frames[symbol] = both.assign(high=both.max(axis=1), low=both.min(axis=1))
    return frames


def pair_run(data, method="kalman", **options):
    return compare(data=data, methods=method, evidence="off", **SHORT | options).results[0]


def trend_run(data, method="adaptive", **options):
    return trend(data=data, filter=method, evidence="off", **options).results[0]


def market_and_backtest(data, method, params=None, **options):
    settings = build_settings("sweep", options)
    market, [backtest] = market_and_backtests(
        TradeRequest([], data, method, params), settings, None
    )
    return market, backtest


def cerebro_for(data, **settings):
    """A stock Cerebro with stock feeds."""
    cerebro = bt.Cerebro(**{"stdstats": False} | settings)
    for name, bars in data.items():
        if isinstance(bars, pd.Series):
            bars = pd.DataFrame(dict.fromkeys(("open", "high", "low", "close"), bars))
        cerebro.adddata(bt.feeds.PandasData(dataname=bars), name=name)
    cerebro.broker.setcash(100_000)
    return cerebro


def cli(*arguments):
    return CliRunner().invoke(app, [str(a) for a in arguments], catch_exceptions=False)


def cli_json(*arguments):
    result = cli(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


def write(name, content):
    path = Path(name)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def closes_of(source, **options):
    """The one symbol's closes, by date text."""
    [bars] = prices(source, **options).prices.values()
    return {str(date).removesuffix(" 00:00:00"): close for date, close in bars["close"].items()}


def copy_package(site):
    """Copy the source into the folder `site`, laid out as it is once installed."""
    package = Path(site, "kalmanbt")
    for name in SOURCE_FOLDERS:
        target = package if name == "core" else package / name
        skipped = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / name, target, ignore=skipped, dirs_exist_ok=True)
    return package
