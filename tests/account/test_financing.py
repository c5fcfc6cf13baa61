"""Leverage, volatility targets, interest and a later start, against sums done by hand."""

import backtrader as bt
import numpy as np
import pandas as pd
import pytest

from helpers import (
    EXAMPLES,
    SHORT,
    assert_engines_agree,
    cerebro_for,
    make_basket,
    make_pair,
    market_and_backtest,
    pair_run,
    random_execution,
    random_financing,
    trend_run,
    with_opens,
    write,
)
from kalmanbt import InputError
from kalmanbt.runners import compare, run, scan, sweep, walkforward
from kalmanbt.strategies import CrossoverStrategy

PAIR = make_pair(bars=400)


class Idle(bt.Strategy):
    pass


class Averages(bt.Strategy):
    params = (("period", 10),)

    def __init__(self):
        self.average = bt.ind.SMA(period=self.p.period)

    def next(self):
        self.order_target_percent(target=0.5 if self.data.close[0] > self.average[0] else -0.5)


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.long_after(6)
def test_the_engines_agree_on_any_financing(seed):
    rng = np.random.default_rng(seed)
    closes, method, options = [
        (make_pair(seed), "kalman", SHORT | {"rehedge": seed % 2, "stop_loss": 0.02}),
        (make_basket(seed), "kalman-chan", {"train": 20}),
        (make_pair(seed)[["Y"]], "steady", {"rule": EXAMPLES / "my_rule.py"} if seed % 2 else {}),
    ][seed % 3]
    options |= random_execution(rng) | random_financing(rng)
    market, backtest = market_and_backtest(with_opens(closes), method, **options)
    assert_engines_agree(market, backtest, {"cost_bps": [0, 9]}, [0, 1], since=140 * (seed > 11))
    result = backtest.run(market)
    earned = result.trades["profit"].sum() + result.metrics.get("interest", 0)
    assert earned == pytest.approx(result.equity.iloc[-1] - options["cash"], abs=1e-6)


def test_idle_cash_earns_the_rate_known_a_bar_earlier_and_has_no_sharpe():
    write("rates.csv", f"Date,rate\n2014-01-01,3.65\n{PAIR.index[100].date()},-0.365\n")
    report = run(Idle, PAIR["Y"], cash_rate="rates.csv")
    result, days = report.results[0], np.diff(PAIR.index).astype("m8[D]").astype(float)
    np.testing.assert_allclose(result.returns, days * np.where(np.arange(399) < 100, 1e-4, -1e-5))
    assert np.isnan(result.metrics["sharpe"]) and "file ends early" in " ".join(report.notes)


def test_a_loan_costs_the_rate_and_the_margin():
    result = trend_run(PAIR["Y"], leverage=3, cash_rate=2, margin_bps=150, long_only=True)
    fills = (
        result.fills.assign(spent=lambda f: f["shares"] * f["price"]).groupby("date")["spent"].sum()
    )
    cash, dates = 100_000.0, result.equity.index
    for before, date in zip(dates, dates[1:], strict=False):
        cash -= fills.get(before, 0.0)
        cash *= 1 + (0.02 if cash > 0 else 0.035) * (date - before).days / 365
    held = result.positions["Y"].iloc[-1] * PAIR["Y"].iloc[-1]
    assert result.equity.iloc[-1] == pytest.approx(cash + held, rel=1e-12)


def test_a_position_is_sized_to_the_volatility_of_its_last_63_returns():
    result, moves = pair_run(PAIR, leverage=1.7, vol_target=0.15), PAIR.pct_change()
    sizes = []
    for date in result.trades["entry"]:
        sigma = (moves[:date].tail(63).dropna() @ result.weights.loc[date]).std() * 252**0.5
        sizes.append(
            (result.positions.loc[date] * PAIR.loc[date]).abs().sum() / result.equity[date]
        )
        assert sizes[-1] == pytest.approx(min(1.7, 0.15 / sigma))
    assert min(sizes) < 1.69 < max(sizes)


def test_a_later_start_is_flat_and_trained_as_before():
    date, whole = PAIR.index[250], pair_run(PAIR)
    late = pair_run(PAIR, trade_from=date.date())
    assert late.equity.index[0] == date <= late.fills["date"].min() and late.equity.iloc[0] == 1e5
    pd.testing.assert_series_equal(late.bars["zscore"], whole.bars["zscore"])
    with pytest.raises(InputError, match="after the last bar"):
        pair_run(PAIR, trade_from=2030)


def test_a_users_strategy_starts_on_the_date_and_sizes_its_own_orders():
    result = run(Averages, PAIR["Y"], trade_from=PAIR.index[250].date(), cash_rate=3).results[0]
    assert result.first_bar == 250 and result.fills["date"].min() == PAIR.index[250]
    assert result.equity.iloc[0] == 1e5
    with pytest.raises(InputError, match="--leverage does not apply"):
        run(Averages, PAIR["Y"], leverage=2)


def test_thin_equity_is_warned_of_with_its_date():
    result = trend_run(PAIR["Y"], leverage=3.9)
    thin = result.bars["equity"] < 0.25 * result.positions["Y"].abs() * PAIR["Y"]
    assert f"on {thin.idxmax().date()} equity fell under 25%" in " ".join(result.notes)
    assert "25%" not in " ".join(trend_run(PAIR["Y"], leverage=2).notes)


def test_every_search_takes_the_account():
    terms = {"cash_rate": 4, "margin_bps": 100, "trade_from": "2015-07-01", "simulations": 19}
    own = terms | SHORT | {"leverage": 2, "vol_target": 0.2}
    single = compare(PAIR, methods="kalman", **own).results[0].metrics
    swept = sweep(PAIR, grid={"threshold": [1]}, **own).tables["runs"].iloc[0]
    assert (swept["sharpe"], swept["total_return"]) == pytest.approx(
        (single["sharpe"], single["total_return"])
    )
    for report in (
        walkforward(PAIR, grid={"threshold": [1, 2]}, lookback=60, **own),
        walkforward(
            PAIR["Y"], methods=Averages, grid={"period": [5, 9]}, lookback=60, workers=1, **terms
        ),
        scan(make_basket(bars=400), formation=100, z_window=20, leverage=2, **terms),
    ):
        result = report.results[0]
        earned = result.trades["profit"].sum() + result.metrics["interest"]
        assert earned == pytest.approx(result.equity.iloc[-1] - result.equity.iloc[0])
        assert result.metrics["interest"] > 0 and str(result.equity.index[0]) >= "2015-07-01"


def test_a_plain_cerebro_takes_the_same_sizing():
    options = {"vol_target": 0.1, "trade_from": "2015-07-01"}
    cerebro = cerebro_for({"Y": PAIR["Y"]})
    cerebro.broker.set_coc(True)
    cerebro.addstrategy(CrossoverStrategy, **options)
    cerebro.run()
    assert cerebro.broker.getvalue() == pytest.approx(
        trend_run(PAIR["Y"], **options).equity.iloc[-1]
    )
