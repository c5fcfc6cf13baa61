import gc
import sys
import tracemalloc

import backtrader as bt
import numpy as np
import pandas as pd
import pytest

import helpers
from helpers import cerebro_for, make_pair
from kalmanbt import InputError, indicators
from kalmanbt.engines.event._feed import make_feeds
from kalmanbt.feeds._calendar import align
from kalmanbt.feeds._load import Loader
from kalmanbt.filters import KalmanFilter, estimate_hedge, estimate_trend
from kalmanbt.indicators import KalmanHedge, KalmanIndicator, ZScore
from kalmanbt.settings._groups import DataSettings

MODES = [{}, {"runonce": False}, {"exactbars": 1}, {"preload": False}]
PAIR = make_pair(bars=150)
PUBLIC = [getattr(indicators, name) for name in indicators.__all__]
BY_METHOD = {
    getattr(each.params, "method", None): each
    for each in PUBLIC
    if each not in (indicators.Hedge, indicators.Trend)
}
HEDGES = {name: BY_METHOD[name] for name in helpers.HEDGES if name in BY_METHOD}
TRENDS = {name: BY_METHOD[name] for name in helpers.TRENDS if name in BY_METHOD}


def watch(build, data=PAIR, **mode):
    """What a strategy sees of some lines, bar by bar."""
    seen = {}

    class Watcher(bt.Strategy):
        def __init__(self):
            self.watched = build(self)

        def next(self):
            seen[self.data0.datetime.datetime()] = [line[0] for line in self.watched]

    cerebro = cerebro_for(data, **mode)
    cerebro.addstrategy(Watcher)
    cerebro.run()
    return np.array(list(seen.values()))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("method", HEDGES)
def test_hedge_lines_are_the_same_in_every_mode(method, mode):
    def build(strategy):
        hedge = HEDGES[method](strategy.data0, strategy.data1, train=50)
        return (
            hedge.mean,
            hedge.hedge_ratio,
            hedge.spread,
            ZScore(hedge, window=20),
            ZScore(hedge.spread, window=20),
        )

    series = estimate_hedge(PAIR.Y, PAIR.X, method=method, train=50)
    mu, gamma = series["mean"], series["hedge_ratio"]
    spread = (np.log(PAIR.Y) - gamma * np.log(PAIR.X) - mu) / (1 + gamma.abs())
    z = (spread - spread.rolling(20).mean()) / spread.rolling(20).std()
    np.testing.assert_allclose(
        watch(build, **mode), np.c_[mu, gamma, spread, z, z][50:], atol=1e-10
    )


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("method", TRENDS)
def test_trend_lines_are_the_same_in_every_mode(method, mode):
    seen = watch(lambda strategy: list(TRENDS[method]().lines)[:4], **mode)
    np.testing.assert_array_equal(seen, estimate_trend(PAIR.Y, method=method).iloc[:, :4])


@pytest.mark.parametrize("mode", MODES)
def test_indicators_chain_with_stock_ones(mode):
    def build(strategy):
        return [bt.ind.SMA(ZScore(bt.ind.SMA(period=5), window=10), period=3)]

    average = PAIR.Y.rolling(5).mean()
    z = (average - average.rolling(10).mean()) / average.rolling(10).std()
    np.testing.assert_allclose(watch(build, **mode)[:, 0], z.rolling(3).mean().dropna(), atol=1e-9)


@pytest.mark.parametrize("mode", MODES)
def test_users_matrices_become_lines(mode):
    model = {"F": np.eye(2), "Q": 1e-4 * np.eye(2), "R": 1.0}

    def build(strategy):
        lines = KalmanIndicator(
            *strategy.datas,
            model=KalmanFilter(H=[1, 0], **model),
            names=("offset", "slope"),
            observe=lambda y, x: (y, [1, x]),
            prior=True,
        )
        return (
            lines.offset,
            lines.slope,
            KalmanIndicator(model=KalmanFilter(F=1, H=1, Q=1, R=1)).state0,
        )

    H = np.c_[np.ones(len(PAIR)), PAIR.X][:, np.newaxis]
    expected = (
        KalmanFilter(H=H, **model).filter(PAIR.Y).prior,
        KalmanFilter(F=1, H=1, Q=1, R=1).filter(PAIR.Y).posterior,
    )
    np.testing.assert_allclose(watch(build, **mode), np.hstack(expected), atol=1e-12)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("leg", ["Y", "X"])
@pytest.mark.parametrize("missing", [0, 70, -1])
@pytest.mark.parametrize("as_lines", [False, True])
def test_feeds_with_different_dates_give_a_clear_error(mode, leg, missing, as_lines):
    def build(strategy):
        return [KalmanHedge(*(d.close if as_lines else d for d in strategy.datas), train=50)]

    data = dict(PAIR.items()) | {leg: PAIR[leg].drop(PAIR.index[missing])}
    with pytest.raises(InputError, match="different dates"):
        watch(build, data, **mode)


@pytest.mark.parametrize("mode", MODES[:2])
def test_a_third_feed_on_other_dates_does_not_update_a_filter_twice(mode):
    def build(strategy):
        hedge = KalmanHedge(strategy.data0, strategy.data1, train=50)
        return hedge.hedge_ratio, ZScore(hedge, window=20), indicators.AdaptiveTrend(strategy.data0)

    every_day = pd.Series(1.0, pd.date_range(PAIR.index[0], PAIR.index[-1]))
    np.testing.assert_array_equal(
        watch(build, dict(PAIR.items()) | {"Z": every_day}, **mode), watch(build)
    )


def test_a_misspelt_parameter_is_refused():
    with pytest.raises(InputError, match="Did you mean alpha"):
        watch(lambda strategy: [KalmanHedge(alfa=1e-3)])


@pytest.mark.slow
@pytest.mark.long
def test_bar_by_bar_use_takes_constant_memory():
    used = []

    class Measured(bt.Strategy):
        def __init__(self):
            for hedge in HEDGES.values():
                ZScore(hedge(train=50), window=20)
            for trend in TRENDS.values():
                trend()

        def next(self):
            if len(self) in (700, 1980):
                # CPython's bounded cache of attribute names would look like growth.
                (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
                gc.collect()
                used.append(tracemalloc.get_traced_memory()[0])
            if len(self) == 60:  # Early enough for every bounded buffer to turn over.
                tracemalloc.start()

    cerebro = bt.Cerebro(stdstats=False, exactbars=1)
    for feed in make_feeds(
        align(Loader(make_pair(bars=2000), DataSettings(), None).load([])), False
    ):
        cerebro.adddata(feed)
    cerebro.addstrategy(Measured)
    try:
        cerebro.run()
    finally:
        tracemalloc.stop()
    assert used[1] - used[0] < 8 * 1280  # Less than one number a bar.
