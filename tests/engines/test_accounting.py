import itertools

import backtrader as bt
import numpy as np
import pandas as pd
import pytest

from helpers import (
    NO_VECTORBT,
    SHORT,
    cerebro_for,
    make_pair,
    market_and_backtest,
    pair_run,
    trend_run,
    with_opens,
)
from kalmanbt import KalmanbtWarning
from kalmanbt.runners import compare, run, trend
from kalmanbt.strategies import CrossoverStrategy, PairsStrategy

DATA = with_opens(make_pair(7))
PLAIN = {"hedge_params": {"train": SHORT["train"]}, "z_window": SHORT["z_window"]}


@pytest.mark.parametrize("mode", [{}, {"runonce": False}, {"exactbars": 1}])
@pytest.mark.parametrize("fill", ["close", "next-open"])
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.long_after(3)
def test_our_broker_agrees_with_the_stock_one(fill, whole, mode):
    cerebro = cerebro_for(DATA, **mode)
    cerebro.broker.set_coc(fill == "close")
    cerebro.broker.setcommission(commission=5e-4)
    cerebro.broker.set_slippage_perc(3e-4, slip_out=True)
    cerebro.addstrategy(PairsStrategy, whole_shares=whole, **PLAIN)
    cerebro.run()
    ours = pair_run(DATA, fill=fill, cost_bps=5, slippage_bps=3, whole_shares=whole)
    assert ours.equity.iloc[-1] == pytest.approx(cerebro.broker.getvalue(), rel=1e-12)
    assert (ours.fills["shares"] % 1 == 0).all() == whole


@pytest.mark.parametrize(
    ("fill", "field", "lag"),
    [("close", "close", 0), ("next-open", "open", 1), ("next-close", "close", 1)],
)
def test_each_fill_takes_its_price_with_slippage(fill, field, lag):
    result = pair_run(DATA, fill=fill, slippage_bps=10)
    decided = np.flatnonzero(result.bars["signal"])[0]
    assert result.fills["date"].iloc[0] == result.bars.index[decided + lag]
    for fill in result.fills.itertuples():
        assert fill.price == pytest.approx(
            DATA[fill.symbol][field][fill.date] * (1 + 1e-3 * np.sign(fill.shares))
        )


class ShortOnce(bt.Strategy):
    def nextstart(self):
        self.sell(size=100)


@pytest.mark.parametrize("step", ["D", "B", "h"])
def test_borrow_is_charged_on_market_value_for_calendar_time(step):
    price = pd.Series(np.linspace(100, 200, 50), pd.date_range("2020-01-06", periods=50, freq=step))
    result = run(ShortOnce, price, borrow_bps=300, evidence="off").results[0]
    days = np.diff(price.index) / np.timedelta64(1, "D")
    fee = np.sum(100 * price.to_numpy()[:-1] * 0.03 * days / 365)
    assert result.metrics["costs_paid"] == pytest.approx(fee, rel=1e-7)
    assert result.equity.iloc[-1] == pytest.approx(100_000 - 100 * 100 - fee)


class Restless:
    def fit(self, y, x):
        self.bars = itertools.count()

    def predict(self):
        return 0.0, np.sin(next(self.bars) / 3)

    def update(self, y, x):
        pass


@pytest.mark.parametrize("rehedge", [False, True])
def test_constant_prices_with_a_moving_hedge_ratio_earn_nothing(rehedge):
    pair = make_pair()
    pair.iloc[55:] = pair.iloc[55].to_numpy()
    metrics = pair_run(pair, Restless, rehedge=rehedge).metrics
    assert metrics["trades"] > 10 and abs(metrics["spread_return"]) > 1
    assert metrics["total_return"] == pytest.approx(0, abs=1e-12)
    assert metrics["position_part"] == pytest.approx(0, abs=1e-12)


def test_rehedging_follows_the_weights_and_pays_for_it():
    held, followed = (pair_run(DATA, rehedge=rehedge, cost_bps=5) for rehedge in (False, True))
    assert followed.metrics["costs_paid"] > held.metrics["costs_paid"]
    assert followed.metrics["trades"] == held.metrics["trades"]
    shares = followed.fills.pivot_table("shares", "date", "symbol", "sum").cumsum()
    bars = followed.bars.loc[shares.index]
    weight = shares["X"] * DATA["X"]["close"][shares.index] / bars["equity"]
    np.testing.assert_allclose(
        weight, -bars.signal * bars.hedge_ratio / (1 + bars.hedge_ratio.abs()), atol=1e-12
    )


@pytest.mark.parametrize("fill", ["close", "next-open", "next-close"])
@pytest.mark.parametrize("options", [{}, {"rule": "linear"}, {"rehedge": True, "method": Restless}])
def test_trades_sum_to_the_account_and_both_legs_always_fill(fill, options):
    result = pair_run(DATA, fill=fill, cost_bps=4, slippage_bps=2, borrow_bps=200, **options)
    assert result.trades["profit"].sum() == pytest.approx(
        result.equity.iloc[-1] - 100_000, abs=1e-6
    )
    assert result.trades["costs"].sum() == pytest.approx(result.metrics["costs_paid"])
    if "method" not in options:
        assert (result.fills.groupby("date")["symbol"].nunique() == 2).all()


def test_whole_shares_never_leave_one_leg_alone():
    result = pair_run(make_pair() * [1, 1e5], whole_shares=True, center=True)
    assert result.fills.empty
    assert "no whole share" in " ".join(result.notes)


def test_a_ruined_account_stops_and_says_so():
    price = make_pair()[["Y"]]
    last_short = np.flatnonzero(trend_run(price).bars["signal"].iloc[:200] < 0)[-1]
    price.iloc[last_short + 1 :] *= 3
    report = trend(data=price)
    result = report.results[0]
    assert result.metrics["ruined"] and result.metrics["cagr"] == -1
    assert result.bars["equity"].iloc[last_short + 1 :].nunique() == 1
    assert f"ruined on {price.index[last_short + 1].date()}" in " ".join(report.notes)


def test_with_the_stock_broker_a_rejected_leg_is_announced_and_the_other_undone():
    alone = []

    class Refusing(bt.brokers.BackBroker):
        def _try_exec(self, order):
            if order.data._name == "X" and len(order.data) < 120:
                order.margin()
                self.notify(order)
            else:
                super()._try_exec(order)

    class Watched(PairsStrategy):
        def next(self):
            alone.append(bool(self.getposition(self.data0)) != bool(self.getposition(self.data1)))
            super().next()

    cerebro = cerebro_for(DATA)
    cerebro.broker = Refusing(cash=100_000)
    cerebro.addstrategy(Watched, **PLAIN)
    with pytest.warns(KalmanbtWarning, match="rejected"):
        cerebro.run()
    assert any(alone) and not any(a and b for a, b in itertools.pairwise(alone))


@pytest.mark.filterwarnings("error::kalmanbt.KalmanbtWarning")
def test_the_crossover_fits_its_orders_to_a_broker_that_lends_nothing():
    cerebro = cerebro_for({"Y": DATA["Y"]})
    cerebro.broker.set_coc(True)
    cerebro.broker.setcommission(commission=1e-4)
    cerebro.addstrategy(CrossoverStrategy)
    cerebro.run()
    ours = trend_run({"Y": DATA["Y"]}, cost_bps=1)
    assert cerebro.broker.getvalue() == pytest.approx(ours.equity.iloc[-1], rel=1e-3)


@pytest.mark.parametrize("mode", [{}, {"runonce": False}])
def test_too_few_bars_in_a_plain_cerebro_are_not_silent(mode):
    cerebro = cerebro_for(DATA, **mode)
    cerebro.addstrategy(PairsStrategy)
    with pytest.warns(KalmanbtWarning, match="505 are needed"):
        cerebro.run()


def test_the_pairs_strategy_takes_a_users_own_indicator():
    class Ratio(bt.Indicator):
        lines = ("spread", "hedge_ratio")

        def next(self):
            self.lines.spread[0] = np.log(self.data0[0] / self.data1[0]) / 2
            self.lines.hedge_ratio[0] = 1.0

    result = run(
        PairsStrategy, data=DATA, params={"hedge": Ratio, "z_window": 20}, evidence="off"
    ).results[0]
    assert result.metrics["trades"] > 5
    assert result.metrics["total_return"] == pytest.approx(
        np.expm1(result.metrics["spread_return"]), abs=0.02
    )


@pytest.mark.long
def test_metrics_agree_with_vectorbt():
    pytest.importorskip("vectorbt", reason=NO_VECTORBT)  # It adds the .vbt accessor.
    result = pair_run(DATA, cost_bps=3)
    peer = result.equity.pct_change().dropna().vbt.returns(freq="1D", year_freq="252D")
    expected = {
        "sharpe": peer.sharpe_ratio(),
        "sortino": peer.sortino_ratio(),
        "volatility": peer.annualized_volatility(),
        "max_drawdown": peer.max_drawdown(),
        "total_return": peer.total(),
    }
    assert {name: result.metrics[name] for name in expected} == pytest.approx(expected)


def test_metrics_of_a_known_path():
    dates = pd.to_datetime([f"2020-01-{day:02}" for day in (6, 7, 8, 9, 10, 13, 14)])
    hold = trend(pd.Series([90, 95, 100, 120, 90, 110, 130.0], dates), window=2).results[-1].metrics
    assert hold["total_return"] == pytest.approx(0.3)
    assert (hold["max_drawdown"], hold["max_drawdown_bars"]) == (pytest.approx(-0.25), 3)
    assert hold["cagr"] == pytest.approx(1.3 ** (365.25 / 6) - 1)
    assert hold["turnover"] == pytest.approx(365.25 / 6)


SESSIONS = pd.DatetimeIndex(
    [
        d + pd.Timedelta(minutes=570 + 30 * k)
        for d in pd.bdate_range("2020-01-06", periods=24)
        for k in range(13)
    ]
)


@pytest.mark.parametrize(
    ("index", "bars_a_year"),
    [
        (pd.bdate_range("2020", periods=300), 252),
        (pd.bdate_range("2020", periods=300, freq="C", weekmask="Sun Mon Tue Wed Thu"), 252),
        (pd.date_range("2020", periods=300), 365),
        (pd.date_range("2010", periods=300, freq="W-FRI"), 52),
        (pd.date_range("1990", periods=300, freq="ME"), 12),
        (pd.date_range("2020", periods=300, freq="h", tz="UTC"), 365 * 24),
        (SESSIONS[:300], 252 * 13),
    ],
)
def test_annualising_follows_the_real_frequency(index, bars_a_year):
    report = compare(make_pair().set_axis(index), methods="kalman", evidence="off", **SHORT)
    returns = report.results[0].returns
    assert report.summary.loc[0, "sharpe"] == pytest.approx(
        returns.mean() / returns.std(ddof=1) * np.sqrt(bars_a_year)
    )


def test_legs_are_aligned_by_date_and_the_loss_is_reported():
    pair = make_pair()
    report = compare(
        pair.Y.drop(pair.index[[5, 100]]),
        pair.X.drop(pair.index[200]),
        methods="kalman",
        evidence="off",
        **SHORT,
    )
    assert report.results[0].bars.equals(pair_run(pair.drop(pair.index[[5, 100, 200]])).bars)
    assert "Y: dropped 1 bar" in report.notes[0] and "X: dropped 2 bars" in report.notes[1]


@pytest.mark.parametrize("fill", ["close", "next-close"])
def test_a_long_backtest_tells_its_progress_and_forgets_finished_orders(fill):
    market, backtest = market_and_backtest(make_pair(bars=3005), "kalman", fill=fill, **SHORT)
    backtest = backtest.with_terms(delay=2 * (fill != "close"))
    told, lean, full = [], backtest.session(market), backtest.session(market)
    books = lean.run("kalman", lambda *said: told.append(said))
    assert told == [("Backtesting kalman on Y/X", bar, 3005) for bar in (0, 1000, 2000, 3000, 3005)]
    assert list(books.entries) == list(full.run(keeps_orders=True).entries)
    [strategy], broker = lean.cerebro.runningstrats, lean.broker
    kept = strategy._orders, broker.placed, broker.orders_by_ref, broker._pchildren, broker._ocos
    assert max(map(len, kept)) < 40 < len(full.broker.placed) / 10
