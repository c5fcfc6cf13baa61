"""--engine compiled gives Backtrader's result, trade for trade, from every command."""

import numpy as np
import pandas as pd
import pytest

from helpers import (
    EXAMPLES,
    SHORT,
    assert_results_agree,
    cli,
    make_basket,
    make_pair,
    make_universe,
    random_execution,
    random_financing,
    with_opens,
)
from kalmanbt import runners
from kalmanbt.settings import HEDGE_METHODS, TREND_METHODS

HEDGES = [*HEDGE_METHODS, EXAMPLES / "my_hedge.py", EXAMPLES / "reverting_hedge.py"]
FILTERS = [*TREND_METHODS, EXAMPLES / "my_trend.py", EXAMPLES / "local_linear_trend.py"]
RULES = [
    {},
    {"rehedge": True},
    {"stop_loss": 0.01, "max_hold": 6},
    {"rule": "linear"},
    {"rule": EXAMPLES / "my_rule.py"},
    {"threshold": "auto"},
]


def both(command, *symbols, **options):
    """The reports of both engines, having compared their results."""
    slow, quick = (
        getattr(runners, command)(*symbols, engine=engine, **options)
        for engine in ("backtrader", "compiled")
    )
    assert (slow.to_dict()["engine"], quick.to_dict()["engine"]) == ("backtrader", "compiled")
    assert "Engine: compiled" in str(quick) and len(quick.results) == len(slow.results) > 0
    for ours, theirs in zip(quick.results, slow.results, strict=True):
        assert_results_agree(ours, theirs)
    assert quick.verdict == slow.verdict and quick.charts == slow.charts
    return slow, quick


def terms(rng):
    return random_execution(rng) | random_financing(rng) | {"evidence": "off"}


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.long_after(4)
def test_pairs_and_baskets(seed):
    rng, method = np.random.default_rng(seed), HEDGES[seed % len(HEDGES)]
    is_basket = seed % 3 == 2 and isinstance(method, str)
    data = with_opens(make_basket(seed, 3, 220) if is_basket else make_pair(seed, 220))
    options = terms(rng) | RULES[rng.integers(len(RULES))] | SHORT | {"train": 70}
    both("compare", data=data, methods=[method], **options)


@pytest.mark.parametrize("seed", range(21))
@pytest.mark.long_after(2)
def test_trends_and_buy_and_hold(seed):
    rng, data = np.random.default_rng(seed), with_opens(make_pair(seed, 220)[["Y"]])
    options = terms(rng) | {"long_only": rng.random() < 0.4, "train": 70}
    both("trend", data=data, filter=[FILTERS[seed % len(FILTERS)]], **options)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.long_after(1)
def test_walks_and_sweeps(seed):
    rng, data = np.random.default_rng(seed), with_opens(make_pair(seed, 300))
    options = terms(rng) | SHORT | {"grid": ["alpha=1e-6,1e-3", "threshold=0.5,1"]}
    options["rehedge"] = seed % 3 == 1
    both("walkforward", data=data, lookback=40, step=30, **options)
    both("sweep", data=data, **options)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.long_after(1)
def test_portfolios_and_scans(seed):
    rng, closes = np.random.default_rng(seed), make_universe(seed, 260)
    closes.iloc[rng.integers(100, 260, 8), rng.integers(9, size=2)] = np.nan
    options = terms(rng) | {"data": with_opens(closes.dropna()), "z_window": 15, "cash": 1e5}
    both("scan", formation=80, top=3, **options)
    options |= {"data": closes, "fill": ["close", "next-close"][seed % 2], "methods": "kalman"}
    both("portfolio", formation=80, step=50, top=3, **options)
    both("portfolio", trade=["A0,A1", "A1,A2,B0", "C0"], train=60, **options)


@pytest.mark.parametrize("fill", ["close", "next-close"])
def test_signal_gives_the_same_orders(fill):
    data, found = make_pair(3, 110, 0.6), []
    for bars in range(95, 110):
        slow, quick = (r.to_dict() for r in both("signal", data=data[:bars], fill=fill, **SHORT))
        assert quick["orders"] == pytest.approx(slow["orders"])
        assert quick["target"] == pytest.approx(slow["target"])
        found += slow["orders"]
    assert found


def test_the_whole_report_and_its_evidence_are_the_same():
    slow, quick = both("compare", data=make_pair(), simulations=19, cost_bps=2, **SHORT)
    assert list(quick.tables) == list(slow.tables)
    pd.testing.assert_frame_equal(quick.summary, slow.summary)
    assert "Engine: compiled" in quick.save("out").read_text("utf-8")


@pytest.mark.long
def test_the_published_experiments_are_the_same():
    both("reproduce", offline=True)


def test_a_strategy_always_uses_backtrader():
    line = f"run {EXAMPLES / 'my_strategy.py'} KO PEP --data sample --end 2013 --no-report"
    done = cli(*line.split(), "--engine", "compiled")
    assert "Engine: backtrader" in done.stdout and "always uses" in done.stderr


def test_a_long_run_mentions_the_option(monkeypatch):
    monkeypatch.setattr("kalmanbt.research.backtests._backtest._WORTH_COMPILING", 300)

    def mentions(bars, **options):
        report = runners.trend(data=make_pair(0, bars)["Y"], evidence="off", **options)
        return sum("--engine compiled" in note for note in report.notes)

    assert [mentions(300), mentions(299), mentions(300, engine="backtrader")] == [1, 0, 0]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.long_after(1)
def test_a_long_historys_evidence_is_that_of_a_short_ones_way(seed, monkeypatch):
    rng, data = np.random.default_rng(seed), with_opens(make_pair(seed))
    options = random_execution(rng) | random_financing(rng) | SHORT | {"simulations": 19}
    options |= {"methods": ["kalman", "rolling-ls", "kalman-auto"][seed % 3], "train": 70}
    usual = runners.compare(data=data, engine="compiled", **options).tables
    for module in (
        "engines.compiled._prepare",
        "research.verdict._histories",
        "research.verdict._threads",
    ):
        monkeypatch.setattr(f"kalmanbt.{module}.LONG_HISTORY", 1)
    for name, table in runners.compare(data=data, engine="compiled", **options).tables.items():
        pd.testing.assert_frame_equal(table, usual[name], rtol=1e-6)


@pytest.mark.parametrize("engine", ["backtrader", "compiled"])
def test_a_trade_that_breaks_even_is_no_win(engine):
    steps = np.random.default_rng(0).choice([-1, 1], 400).cumsum()
    closes = pd.Series(10 + steps / 10, pd.bdate_range("2020", periods=400), name="A")
    result = runners.trend(closes, filter="steady", engine=engine, evidence="off").results[0]
    trades = result.trades.dropna()
    moves = closes[trades["exit"]].to_numpy() - closes[trades["entry"]].to_numpy()
    gains = moves * np.where(trades["side"] == "long", 1, -1)
    assert (gains == 0).any() and result.metrics["win_rate"] == (gains > 0).mean()
