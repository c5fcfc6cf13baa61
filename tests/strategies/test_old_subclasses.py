"""Subclasses that were written for an earlier release, and results that one pickled."""

import pickle
import subprocess
import sys
import warnings
from dataclasses import replace

import backtrader as bt
import pytest

from helpers import SHARED, SHORT, cerebro_for, make_pair, needs_shared
from kalmanbt import InputError, indicators
from kalmanbt.indicators import AutoTrend, KalmanAutoHedge, RollingLeastSquaresHedge, ZScore
from kalmanbt.runners import run
from kalmanbt.strategies import BasketStrategy, CrossoverStrategy, PairsStrategy

PAIR = make_pair()
PAIRS = {"hedge_params": {"train": 70}, "z_window": SHORT["z_window"]}


class Band:
    def __init__(self, band=0.01):
        self.band = band

    def decide(self, score, position):
        return 1.0 if score > self.band else -1.0 if score < -self.band else position


def result_of(strategy, **params):
    params = (PAIRS if issubclass(strategy, PairsStrategy) else {}) | params
    return run(strategy, data=PAIR, params=params, evidence="off").results[0]


def finished(strategy, **params):
    cerebro = cerebro_for(PAIR)
    cerebro.broker.set_coc(True)
    cerebro.addstrategy(strategy, **params)
    return cerebro.run()[0]


@pytest.mark.parametrize(
    ("base", "values"),
    [
        (PairsStrategy, {"leverage": 0.25}),
        (PairsStrategy, {"vol_target": 0.02}),
        (PairsStrategy, {"trade_from": "2015-09-01"}),
        (PairsStrategy, {"rule": Band, "rule_params": {"band": 1.5}}),
        (CrossoverStrategy, {"leverage": 0.25}),
        (CrossoverStrategy, {"rule": Band, "rule_params": {"band": 0.02}}),
        (CrossoverStrategy, {"trend": AutoTrend, "threshold": 0.05}),
    ],
)
def test_a_parameter_that_a_subclass_only_logs_is_applied(base, values):
    class Logs(base):
        params = tuple(values.items())

        def notify_order(self, order):
            side = "buy" if order.isbuy() else "sell"
            p = self.p
            self.log = side, self.data.close[0], p.leverage, p.vol_target, p.trade_from
            self.log += p.rule, p.rule_params, p.threshold

    result = result_of(Logs)
    assert result.equity.equals(result_of(base, **values).equity)
    assert not result.equity.equals(result_of(base).equity)
    assert "its own code" not in " ".join(result.notes)


def test_the_same_holds_for_a_keyword_in_a_plain_cerebro():
    class Logs(PairsStrategy):
        params = (("leverage", 0.5), ("bars_a_year", 52))

        def stop(self):
            self.log = self.p.leverage, self.p.bars_a_year

    sized = PAIRS | {"leverage": 0.25, "vol_target": 0.01}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*its own code")
        got = finished(Logs, **sized).broker.getvalue()
    assert got == finished(PairsStrategy, bars_a_year=52, **sized).broker.getvalue()


def test_a_value_given_for_one_run_can_show_that_a_parameter_is_the_users():
    class Weekly(CrossoverStrategy):
        params = (("rule", None), ("bars_a_year", 252))

        def stop(self):
            assert (self.p.rule, self.p.bars_a_year) == ("fridays", "many")

    result = result_of(Weekly, rule="fridays", bars_a_year="many")
    assert result.equity.equals(result_of(CrossoverStrategy).equity)
    assert "a parameter 'rule'" in " ".join(result.notes)


def test_a_bad_value_that_the_subclass_never_reads_is_refused():
    class Typo(PairsStrategy):
        params = (("leverage", -1),)

    with pytest.raises(InputError, match="leverage must be"):
        result_of(Typo)


def top_up(strategy, name):
    if len(strategy) == 100:
        strategy.buy(size=getattr(strategy.p, name))


@pytest.mark.parametrize("how", ["overrides", "calls", "has a helper"])
def test_a_subclass_that_places_orders_by_a_parameter_is_not_geared_twice(how):
    def subclass(name):
        class Overrides(CrossoverStrategy):
            params = ((name, 0.5),)

            def buy(self, size, **more):
                return super().buy(size=size * getattr(self.p, name), **more)

        class Calls(CrossoverStrategy):
            params = ((name, 0.5),)

            def next(self):
                super().next()
                self.order_target_size(self.data1, 100 * getattr(self.p, name))

        class HasHelper(CrossoverStrategy):
            params = ((name, 0.5),)

            def next(self):
                super().next()
                top_up(self, name)

        return {"overrides": Overrides, "calls": Calls, "has a helper": HasHelper}[how]

    result = result_of(subclass("leverage"))
    assert result.equity.equals(result_of(subclass("gearing")).equity)
    assert "a parameter 'leverage'" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("trend", "params"), [(bt.ind.SMA, {"period": 5}), (bt.ind.EMA, {}), (AutoTrend, {})]
)
def test_a_replaced_trend_is_the_one_traded(trend, params):
    class Replaces(CrossoverStrategy):
        def __init__(self):
            super().__init__()
            self.trend = trend(self.data, **params)

    got = result_of(Replaces)
    expected = result_of(CrossoverStrategy, trend=trend, trend_params=params)
    assert got.bars.equals(expected.bars) and len(got.trades)


def test_a_trend_may_be_replaced_by_a_bare_line():
    class Replaces(CrossoverStrategy):
        def __init__(self):
            super().__init__()
            self.trend = (self.data.close + self.data.close(-1)) / 2

    expected = result_of(CrossoverStrategy, trend=bt.ind.SMA, trend_params={"period": 2})
    assert result_of(Replaces).equity.equals(expected.equity)


@pytest.mark.parametrize("hedge", [RollingLeastSquaresHedge, KalmanAutoHedge])
def test_a_replaced_hedge_gives_both_the_score_and_the_weights(hedge):
    class Replaces(PairsStrategy):
        def __init__(self):
            super().__init__()
            self.hedge = hedge(self.data0, self.data1, train=70)

    assert result_of(Replaces).bars.equals(result_of(PairsStrategy, hedge=hedge).bars)


def test_a_replaced_zscore_is_the_one_traded():
    class Replaces(PairsStrategy):
        def __init__(self):
            super().__init__()
            self.zscore = ZScore(self.hedge.spread, window=9)

    assert result_of(Replaces).bars.equals(result_of(PairsStrategy, z_window=9).bars)


def test_a_replaced_hedge_that_has_to_wait_for_the_first_gets_a_note():
    class Replaces(PairsStrategy):
        def __init__(self):
            super().__init__()
            self.hedge = RollingLeastSquaresHedge(self.data0, self.data1, train=30)

    assert "still needs 71 bars" in " ".join(result_of(Replaces).notes)


@pytest.mark.parametrize("name", ["hedge", "zscore"])
def test_what_a_subclass_keeps_under_our_indicators_names_for_itself_is_not_traded(name):
    class Indicator(PairsStrategy):
        def __init__(self):
            super().__init__()
            setattr(self, name, ZScore(self.data0.close, window=5))

    class Number(PairsStrategy):
        def next(self):
            setattr(self, name, 0.5)
            super().next()

    for strategy in (Indicator, Number):
        assert result_of(strategy).bars.equals(result_of(PairsStrategy).bars)
    assert ("is not traded" in " ".join(result_of(Indicator).notes)) == (name == "zscore")


def test_a_subclass_reads_its_own_bars_a_year_while_ours_comes_from_the_prices():
    class Weekly(PairsStrategy):
        params = (("bars_a_year", 52),)

        def stop(self):
            assert self.p.bars_a_year == 52

    expected = result_of(PairsStrategy, vol_target=0.02)
    assert result_of(Weekly, vol_target=0.02).equity.equals(expected.equity)


def test_a_leverage_that_may_be_meant_only_for_the_broker_gets_a_note():
    class OnMargin(PairsStrategy):
        params = (("leverage", 2),)

        def start(self):
            self.broker.setcommission(leverage=self.p.leverage)

    assert "leverage=2 also multiplies" in " ".join(result_of(OnMargin).notes)


def test_a_subclass_may_reach_recorded_through_another_method():
    class Adds(CrossoverStrategy):
        def ours(self):
            return super().recorded()

        def recorded(self):
            return replace(self.ours(), lines={**self.ours().lines, "one": self.ours().weights[0]})

    assert set(result_of(Adds).bars["one"]) == {1}


@pytest.mark.parametrize("base", [PairsStrategy, CrossoverStrategy])
def test_a_subclass_can_add_to_what_is_recorded(base):
    class Adds(base):
        def recorded(self):
            recording = super().recorded()
            return replace(recording, lines={**recording.lines, "weight": recording.weights[0]})

    result = result_of(Adds)
    assert result.bars["weight"].equals(result.weights.iloc[:, 0])
    assert "weight" in finished(Adds, **PAIRS if base is PairsStrategy else {}).recorded().lines


def test_something_else_called_recorded_stays_the_users():
    class Mixin(bt.Strategy):
        def recorded(self):
            raise ZeroDivisionError

    class Inherits(CrossoverStrategy, Mixin):
        pass

    class Overrides(CrossoverStrategy):
        recorded = Mixin.recorded

    for strategy in (Inherits, Overrides):
        assert result_of(strategy).equity.equals(result_of(CrossoverStrategy).equity)
        with pytest.raises(ZeroDivisionError):
            finished(strategy).recorded()


def test_a_pairs_strategy_is_still_a_basket_strategy():
    assert isinstance(finished(PairsStrategy, **PAIRS), BasketStrategy)


@needs_shared
@pytest.mark.long
@pytest.mark.parametrize("pattern", ["subclass_*.py", "released_*.py"])
def test_the_reported_subclasses_work(pattern):
    scripts = sorted((SHARED / "cases/user_code").glob(pattern))
    failed = [each.name for each in scripts if subprocess.run([sys.executable, each]).returncode]
    assert scripts and not failed


@pytest.mark.parametrize(
    "path",
    [
        "engines._result.Result",
        "settings._groups.AccountSettings",
        "settings._groups.OwnTerms",
        "settings._groups.RateHistory",
        "filters._kalman_filter.KalmanFilter",
        "strategies._basket._Usual",
        "indicators._hedge.KalmanHedge",
        "indicators._hedges.KalmanAutoHedge",
        "indicators._trend.AdaptiveTrend",
        "indicators._trends.AutoTrend",
        "indicators._state_space.KalmanIndicator",
    ],
)
def test_the_classes_that_released_pickles_name_are_found(path):
    module, _, name = path.rpartition(".")
    found = pickle.loads(f"ckalmanbt.{module}\n{name}\n.".encode())
    assert isinstance(found, type) and found is getattr(indicators, name, found)
