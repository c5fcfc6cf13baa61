"""Faults in the data and closed markets earn nothing, and a real edge is still found."""

from functools import partial

import backtrader as bt
import numpy as np
import pandas as pd
import pytest
import worlds
from scipy.stats import binom

from helpers import SHORT, assert_results_agree, make_pair, make_universe, market_and_backtest
from kalmanbt.analytics import LegGroup, find_repairs
from kalmanbt.research.inputs._request import TradeRequest, build_settings
from kalmanbt.research.selection import build_portfolio
from kalmanbt.runners import check, compare, portfolio, run, scan, sweep, walkforward

GRID = {"threshold": [0.5, 1.5]}
SELECTED = {"formation": 250, "top": 1, "lags": 1}
COMMANDS = {
    "compare": partial(compare, train=250, methods="ls,kalman"),
    "sweep": partial(sweep, grid=GRID, train=250),
    "walkforward": partial(walkforward, grid=GRID, train=250, lookback=100, step=300),
    "scan": partial(scan, method="ls", **SELECTED),
    "selected": partial(portfolio, step=500, methods="ls", **SELECTED),
    "named": partial(portfolio, trade="Y,X", train=250, methods="ls"),
}
FAULTS = {
    "ticks": partial(worlds.bad_ticks, share=0.03, lasting=3),
    "dividends": partial(worlds.raw_dividends, size=0.03),
    "stale": partial(worlds.stale_leg, share=0.4),
    "misaligned": partial(worlds.dates_off, lag=3),
}


def judged(command, prices, seed=0, **options):
    return COMMANDS[command](data=prices, simulations=39, seed=seed, **options)


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("kind", FAULTS)
@pytest.mark.long_after(1)
def test_an_edge_that_rests_on_a_fault_is_untradable_and_the_fault_is_named(kind, command):
    prices = FAULTS[kind](np.random.default_rng(1), 1500, 2)
    # A fixed hedge profits from a stale price only if its z-score is quick.
    is_quick = kind == "stale" and command in ("scan", "selected", "named")
    report = judged(command, prices, **({"z_window": 10} if is_quick else {}))
    edge = report.to_dict()["edge"]
    assert edge["p_value"] <= 0.05 and edge["verdict"] == "untradable"
    [fault, *_] = (fault for fault in edge["faults"] if fault["kind"] == kind)
    assert fault["symbol"] in report.verdict[0] and fault["dates"][0][:10] in report.verdict[0]


def test_a_single_years_dividends_are_told_by_their_even_spacing():
    market, _ = market_and_backtest(worlds.raw_dividends(np.random.default_rng(4), 250, 2), "ls")
    found = {
        repair.kind: repair.marked.sum() for repair in find_repairs(market, [LegGroup((0, 1))])
    }
    assert found["dividends"] >= 7 and found["jumps"] == 0


@pytest.mark.parametrize(
    "world", [worlds.bad_ticks, worlds.raw_dividends, worlds.stale_leg, worlds.dates_off]
)
@pytest.mark.long
def test_faulty_histories_are_endorsed_no_more_than_by_chance(world):
    each = (judged("compare", world(np.random.default_rng(s), 1000, 2), s) for s in range(20))
    found = [report.to_dict()["edge"]["verdict"] for report in each]
    assert found.count("tradable") <= binom.ppf(0.99, 20, 0.05)


@pytest.mark.long
def test_a_real_edge_survives_fat_tails_and_jumps():
    each = (judged("compare", worlds.stormy(np.random.default_rng(s), 2000), s) for s in range(20))
    edges = [report.to_dict()["edge"] for report in each]
    passed = [edge["verdict"] for edge in edges if edge["p_value"] <= 0.05]
    assert len(passed) >= 10 and passed.count("tradable") >= 0.9 * len(passed)


def beside_a_coin():
    data = dict(make_pair().items())
    days = pd.date_range(data["Y"].index[0], data["Y"].index[-1])
    walk = np.random.default_rng(0).normal(0, 0.02, len(days)).cumsum()
    return data | {"COIN": pd.Series(100 * np.exp(walk), days)}


def over_a_holiday():
    data = dict(make_universe().items())
    for symbol in ("A0", "A1"):
        data[symbol] = data[symbol].drop(data[symbol].index[np.r_[100:107, 200:210]])
    return {"Y": data["A0"], "X": data["A1"], "COIN": data["B0"]}


@pytest.mark.parametrize("data", [beside_a_coin(), over_a_holiday()], ids=["weekends", "holiday"])
@pytest.mark.parametrize("fill", ["next-close", "close"])
def test_another_market_being_open_changes_no_fill_of_a_pair(data, fill):
    options = {"data": data, "methods": "kalman", "fill": fill, "evidence": "off"} | SHORT
    alone, beside = (
        portfolio(trade=trade, **options).results[0].fills.query("symbol != 'COIN'")
        for trade in (["Y,X"], ["Y,X", "COIN"])
    )
    assert len(alone) > 20
    assert beside[["date", "symbol", "price"]].to_numpy().tolist() == (
        alone[["date", "symbol", "price"]].to_numpy().tolist()
    )
    for row in beside.itertuples():
        assert row.price == pytest.approx(data[row.symbol][row.date])


@pytest.mark.parametrize("data", [beside_a_coin(), over_a_holiday()], ids=["weekends", "holiday"])
def test_both_engines_wait_for_the_same_prices(data):
    settings = build_settings("portfolio", {"fill": "next-close", "cost_bps": 5} | SHORT)
    held = build_portfolio(
        TradeRequest((), data, "kalman", None, ["Y,X", "COIN"]), settings, None, None
    )
    [backtest] = held.backtests
    assert_results_agree(
        backtest.with_engine("compiled").run(held.market), backtest.run(held.market)
    )


def test_a_volatility_target_says_what_the_account_had():
    closes = worlds.random_walks(np.random.default_rng(0), 300, 4)
    options = {"vol_target": 0.1, "leverage": 5, "evidence": "off"}
    report = portfolio(data=closes, trade=list(closes), **options)
    volatility = report.results[0].metrics["volatility"]
    assert volatility < 0.07 and f"volatility was {volatility:.1%}" in " ".join(report.verdict)


def test_a_strategy_can_read_its_table():
    class Reads(bt.Strategy):
        def __init__(self):
            tables.append(self.data.p.dataname)

    tables, close = [], make_pair()["Y"]
    run(Reads, close, evidence="off")
    np.testing.assert_array_equal(tables[0]["close"], close)
    assert tables[0].index.equals(close.index)


@pytest.mark.parametrize(("shift", "passes"), [(-1, False), (1, True)])
def test_check_finds_a_column_that_holds_the_next_return(shift, passes):
    class Follows(bt.Strategy):
        def next(self):
            if (rises := self.data.outlook[0] > 0) != bool(self.position):
                self.order_target_percent(target=0.9 * rises)

    close = make_pair(bars=150)["Y"]
    bars = pd.DataFrame({"close": close, "outlook": close.pct_change().shift(shift).fillna(0)})
    report = check(Follows, "Y", data={"Y": bars}, cuts=2)
    assert report.passed == passes
    assert passes or "column outlook" in " ".join(report.verdict)
