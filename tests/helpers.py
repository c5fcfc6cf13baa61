import json
import sys
from pathlib import Path

import backtrader as bt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

from kalmanbt.runners import _setup, compare, prices, trend
from kalmanbt.runners.cli._commands import app

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES, SHARED = ROOT / "examples", ROOT.parent / "shared"
COMMAND = [sys.executable, "-m", "kalmanbt"]
HEDGES = ("ls", "rolling-ls", "kalman", "kalman-momentum", "kalman-partial")
TRENDS = ("adaptive", "steady", "velocity", "moving-average")
SHORT = {"train": 60, "z_window": 20}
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


def market_and_recipe(data, method, **options):
    market, [recipe] = _setup.pair_or_trend([], data, method, options, None, None)
    return market, recipe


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
