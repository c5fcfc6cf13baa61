import numpy as np
import pytest
from scipy.stats import norm

from helpers import EVERY_HEDGE, TRENDS, make_pair, pair_run, trend_run
from kalmanbt.rules._auto_threshold import auto_threshold
from kalmanbt.rules._styles import LOG_SPREAD, PRICE_GAP
from kalmanbt.rules._trading_rule import TradingRule
from kalmanbt.rules._zscore import ScoreStream
from kalmanbt.settings._groups import RuleSettings


def signals(rule, scores, equities=None, first=0):
    out = []
    for bar, score in enumerate(scores):
        rule = rule.step(score, equities[bar] if equities else 100.0, bar >= first)
        out.append(rule.signal)
    return out


@pytest.mark.parametrize(
    ("options", "scores", "expected"),
    [
        ({}, [np.nan, -1, -1.1, -0.1, 0, 1.5, 0.1, -2, np.nan], [0, 0, 1, 1, 0, -1, -1, 1, 1]),
        ({"exit_z": 0.5}, [-2, -0.6, -0.5, 2, 0.4], [1, 1, 0, -1, 0]),
        ({"exit_z": -0.5}, [-2, 0.4, 0.5], [1, 1, 0]),
        ({"stop_z": 3}, [-2, -3, -2, 2, -1, -2, 0, 4], [1, 0, 0, 0, 0, 1, 0, 0]),
        ({"max_hold": 2}, [2, 2, 2, 2, 0.5, 2, 0.5, 0.5, 2], [-1, -1, 0, 0, 0, -1, -1, 0, -1]),
        ({"rule": "linear"}, [np.nan, -3, -0.5, 0, 2], [0, 1, 0.5, 0, -1]),
    ],
)
def test_pair_rules(options, scores, expected):
    assert signals(TradingRule(LOG_SPREAD, RuleSettings(**options)).start(1.0), scores) == expected


def test_a_stop_loss_counts_from_the_entry_and_bars_re_entry():
    rule = TradingRule(LOG_SPREAD, RuleSettings(stop_loss=0.05)).start(1.0)
    scores, equities = [-2, -2, -2, -2, -0.5, -2, -2], [100, 96, 95, 95, 95, 95, 91]
    assert signals(rule, scores, equities) == [1, 1, 0, 0, 0, 1, 1]


@pytest.mark.parametrize(("long_only", "below"), [(False, -1), (True, 0)])
def test_the_crossover_waits_for_a_crossing_and_keeps_its_side_on_a_tie(long_only, below):
    gaps = [0, 1, -1, -1, 0, 1, 0, 1, -1]
    assert signals(
        TradingRule(PRICE_GAP, RuleSettings(long_only=long_only)).start(), gaps, first=3
    ) == [0, 0, 0, 0, 0, 1, 1, 1, below]


def test_the_automatic_threshold_finds_the_normal_optimum():
    levels = np.linspace(0, 3, 301)
    best = levels[np.argmax(levels * norm.sf(levels))]
    assert auto_threshold(
        ScoreStream(500).run(np.random.default_rng(0).normal(size=100_000)), 500
    ) == pytest.approx(best, abs=0.051)


def altered_after(prices, bar):
    factor = np.exp(np.random.default_rng(9).normal(0, 0.1, prices.shape))
    factor[: bar + 1] = 1
    return prices * factor


@pytest.mark.parametrize(
    "options", [{}, {"fit": "mle", "rho": "auto", "threshold": "auto", "center": True}]
)
@pytest.mark.parametrize("method", EVERY_HEDGE)
def test_later_bars_change_no_earlier_pair_signal(method, options):
    pair = make_pair(4)
    whole = pair_run(pair, method, **options)
    for bar in (60, 171):
        changed = pair_run(altered_after(pair, bar), method, **options)
        assert whole.bars.iloc[: bar + 1].equals(changed.bars.iloc[: bar + 1])
        assert whole.fitted == changed.fitted
        assert not whole.bars["signal"].equals(changed.bars["signal"])


@pytest.mark.parametrize("method", TRENDS)
def test_later_bars_change_no_earlier_trend_signal(method):
    price = make_pair(4)[["Y"]]
    whole, changed = trend_run(price, method), trend_run(altered_after(price, 150), method)
    assert whole.bars.iloc[:151].equals(changed.bars.iloc[:151])


@pytest.mark.parametrize("method", TRENDS)
def test_a_long_flat_stretch_does_not_trade_on_rounding(method):
    price = make_pair(bars=2000)[["Y"]]
    price.iloc[100:] = 33.3
    assert trend_run(price, method).bars["signal"].iloc[500:].nunique() == 1
