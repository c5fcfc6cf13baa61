"""Hedges of more than one leg, Johansen's and Chan's."""

import backtrader as bt
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter as FilterPy
from statsmodels.regression.rolling import RollingOLS
from statsmodels.tsa.stattools import coint
from statsmodels.tsa.vector_ar.vecm import coint_johansen

from helpers import (
    EVERY_HEDGE,
    EXAMPLES,
    SHORT,
    assert_engines_agree,
    cerebro_for,
    cli_json,
    make_basket,
    make_pair,
    market_and_backtest,
    pair_run,
    random_execution,
    with_opens,
)
from kalmanbt import InputError
from kalmanbt.filters import estimate_hedge
from kalmanbt.indicators import Hedge, KalmanChanHedge, KalmanHedge
from kalmanbt.runners import check, compare, signal, sweep, walkforward
from kalmanbt.strategies import BasketStrategy, PairsStrategy

T = 100
BASKET = make_basket(1, 4)


def estimated(basket, method, **params):
    return estimate_hedge(basket.iloc[:, 0], basket.iloc[:, 1:], method=method, train=T, **params)


@pytest.mark.parametrize("legs", [3, 8])
@pytest.mark.parametrize("method", ["kalman", "kalman-momentum", "kalman-partial"])
@pytest.mark.long_after(2)
def test_kalman_baskets_agree_with_filterpy(method, legs):
    basket = make_basket(legs, legs, 700)
    y, *xs = np.log(basket.to_numpy().T)
    design = np.c_[np.ones(len(y)), np.transpose(xs)]
    start = np.linalg.lstsq(design[:T], y[:T])[0]
    ve = np.var(y[:T] - design[:T] @ start, ddof=1)
    variances = np.r_[ve, ve / np.var(design[:T, 1:], axis=0, ddof=1)]
    more = {"kalman": 0, "kalman-momentum": legs - 1, "kalman-partial": 1}[method]
    peer = FilterPy(legs + more, 1)
    peer.x, P, Q, R, load = np.r_[start, np.zeros(more)], variances / T, 1e-4 * variances, ve, 0.0
    if method == "kalman-momentum":
        peer.F[1:legs, legs:] = np.eye(more)
        P, Q = np.r_[P, P[1:]], np.r_[Q, Q[1:]]
    elif method == "kalman-partial":
        peer.F[-1, -1], P, Q, R, load = 0.9, np.r_[P, ve], np.r_[Q, 0.19 * ve], 0.0, 1.0
    peer.P, peer.Q, expected = np.diag(P), np.diag(Q), []
    for z, row in zip(y, design, strict=True):
        prior = peer.x[:legs].copy()
        peer.update(z, R, np.r_[row, [load] * more][np.newaxis])
        expected.append([*prior, peer.y[0], peer.S[0, 0]])
        peer.predict()
    np.testing.assert_allclose(estimated(basket, method, alpha=1e-4), expected, 1e-7, 1e-8)


@pytest.mark.parametrize("legs", [2, 3])
def test_chans_filter_agrees_with_filterpy(legs):
    basket, peer, expected = make_basket(2, legs), FilterPy(legs, 1), []
    peer.x, peer.P, peer.Q = np.zeros(legs), np.zeros((legs, legs)), np.eye(legs) * 1e-3 / 0.999
    for y, *xs in basket.to_numpy():
        peer.update(y, 0.01, np.array([[1, *xs]]))
        expected.append([*peer.x, peer.y[0], peer.S[0, 0]])
        peer.predict()
    ours = estimated(basket, "kalman-chan", delta=1e-3, ve=0.01)
    np.testing.assert_allclose(ours, expected, 1e-8, 1e-9)


@pytest.mark.parametrize("legs", [2, 3, 8])
def test_fixed_and_rolling_baskets_agree_with_statsmodels(legs):
    basket = make_basket(3, legs, 777)
    logs = np.log(basket.to_numpy())
    fits = RollingOLS(logs[:, 0], np.c_[np.ones(len(logs)), logs[:, 1:]], T).fit()
    rolling, fixed, johansen = (
        estimated(basket, method).to_numpy() for method in ("rolling-ls", "ls", "johansen")
    )
    np.testing.assert_allclose(rolling[T:, :legs], fits.params[T - 1 : -1], atol=1e-6)
    np.testing.assert_allclose(rolling[T:, -1], fits.ssr[T - 1 : -1] / (T - 1), rtol=1e-5)
    np.testing.assert_allclose(fixed[-1, :legs], fits.params[T - 1], atol=1e-7)
    np.testing.assert_allclose(rolling[:T], fixed[:T], atol=1e-12)
    vector = coint_johansen(logs[:T], 0, 1).evec[:, 0]
    np.testing.assert_allclose(johansen[-1, 1:legs], -vector[1:] / vector[0])
    assert johansen[:T, -2].mean() == pytest.approx(0, abs=1e-12)


def test_a_window_in_which_a_hedge_stands_still_keeps_the_last_ratios():
    basket = make_basket(4, 3, 500)
    basket.iloc[200:, 2] = basket.iloc[200, 2]
    ratios = estimated(basket, "rolling-ls")
    assert np.isfinite(ratios).all(axis=None) and ratios["hedge_ratio_2"][310:].nunique() == 1


@pytest.mark.parametrize("seed", range(28))
@pytest.mark.long_after(1)
def test_the_engines_agree(seed):
    rng, method = np.random.default_rng(seed), EVERY_HEDGE[seed % len(EVERY_HEDGE)]
    legs = 8 if seed in (3, 6, 15) else 3
    if method in ("johansen", "kalman-chan") and seed < 14:
        legs = 2
    data = with_opens(make_basket(seed, legs, 240, rng.choice([0.8, 1])), seed)
    options = random_execution(rng) | {"train": 60, "rehedge": rng.random() < 0.3}
    options |= {"center": rng.random() < 0.3, "fit": "mle" if seed == 16 else "ls"}
    market, backtest = market_and_backtest(data, method, **options)
    grid = {"threshold": ["auto"] if seed % 5 == 0 else "0.2:2:23", "z_window": [7, 33]}
    grid |= {"alpha": "1e-7:1e-2:log7", "delta": "1e-7:1e-3:log3", "ve": [1e-3, 0.1]}
    grid |= {"max_hold": [2, 9]} if legs == 3 and seed % 2 else {}
    grid = {name: values for name, values in grid.items() if name in backtest.params}
    assert_engines_agree(market, backtest, grid, rng.integers(10**6, size=3))


@pytest.mark.parametrize("mode", [{}, {"runonce": False}, {"exactbars": 1}])
@pytest.mark.parametrize("method", ["rolling-ls", "kalman-momentum", "johansen", "kalman-chan"])
@pytest.mark.long_after(3)
def test_the_strategy_earns_the_same_with_the_stock_broker(method, mode):
    cerebro = cerebro_for(BASKET, **mode)
    cerebro.broker.set_coc(True)
    slow = {"delta": 1e-7} if method == "kalman-chan" else {}
    hedge = {"method": method, "train": 60} | slow
    cerebro.addstrategy(BasketStrategy, hedge=Hedge, hedge_params=hedge, z_window=20, threshold=0.3)
    cerebro.run()
    ours = pair_run(BASKET, method, threshold=0.3, **slow)
    assert ours.metrics["trades"] > 5
    assert cerebro.broker.getvalue() == pytest.approx(ours.equity.iloc[-1], rel=1e-9)
    assert ours.trades["profit"].sum() == pytest.approx(ours.equity.iloc[-1] - 1e5)
    np.testing.assert_allclose(ours.weights.abs().sum(axis=1), 1)


def test_an_indicator_has_a_line_for_each_hedge():
    class Watcher(bt.Strategy):
        def __init__(self):
            self.basket, self.pair = KalmanHedge(*self.datas, train=T), KalmanChanHedge(train=0)

    cerebro = cerebro_for(BASKET)
    cerebro.addstrategy(Watcher)
    [seen] = cerebro.run()
    assert isinstance(seen.basket, KalmanHedge) and not hasattr(seen.pair.lines, "hedge_ratio_2")
    assert seen.basket.hedge_ratio_3[0] == estimated(BASKET, "kalman")["hedge_ratio_3"].iloc[-1]


def test_the_pairs_strategy_still_leaves_a_third_feed_alone():
    cerebro = cerebro_for(BASKET)
    cerebro.broker.set_coc(True)
    cerebro.addstrategy(PairsStrategy, hedge_params={"train": 60}, z_window=20)
    cerebro.run()
    assert cerebro.broker.getvalue() == pytest.approx(pair_run(BASKET.iloc[:, :2]).equity.iloc[-1])


@pytest.mark.parametrize(
    ("copy", "named"),
    [
        (lambda b: 2 * b.X1, "X1, Z are collinear"),
        (lambda b: (10 * b.X1).round(2), "X1, Z are collinear"),
        (lambda b: np.sqrt(b.X1 * b.X2), "X1, X2, Z are collinear"),
        (lambda b: b.Y / 3, "Y, Z are collinear"),
    ],
)
@pytest.mark.parametrize("method", EVERY_HEDGE)
def test_collinear_legs_are_refused_by_name(method, copy, named):
    with pytest.raises(InputError, match=named):
        pair_run(BASKET.assign(Z=copy), method)


@pytest.mark.long
def test_nearly_collinear_hedges_are_pointed_out():
    twin = BASKET.X1 * np.exp(np.random.default_rng(0).normal(0, 5e-4, len(BASKET)))
    notes = compare(BASKET.assign(Z=twin), evidence="off", **SHORT).notes
    assert any("X1, Z are nearly collinear" in note for note in notes)
    assert "collinear" not in str(compare(BASKET, evidence="off", **SHORT).notes)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (make_basket(0, 9), {}, "a basket up to 8"),
        (BASKET, {"method": EXAMPLES / "my_hedge.py"}, "Baskets need a built-in method"),
        (BASKET, {"train": 5}, "--train must be at least 7"),
        (make_pair(), {"train": 0}, "--train must be at least 5"),
        (make_pair(), {"train": 8, "method": "johansen"}, "--train must be at least 10"),
        (make_pair(), {"delta": 1, "method": "kalman-chan"}, "--delta must be between"),
    ],
)
def test_what_cannot_be_fitted_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        pair_run(data, **options)


def test_the_cointegration_test_agrees_with_statsmodels():
    ours = compare(BASKET, evidence="off", **SHORT).to_dict()["cointegration"]["all"]
    logs = np.log(BASKET.to_numpy())
    theirs = [coint(logs[:, leg], np.delete(logs, leg, axis=1))[:2] for leg in range(4)]
    assert ours["statistic"] == pytest.approx(theirs[0][0])
    assert ours["p_value"] == pytest.approx(max(p for _, p in theirs))


@pytest.mark.parametrize("method", ["kalman", "kalman-chan"])
@pytest.mark.long
def test_every_command_takes_a_basket(method):
    options = SHORT | {"threshold": 0.3, "delta": 1e-7}
    whole = pair_run(BASKET, method, **options)
    assert check(method, BASKET, cuts=3, **options).passed
    swept = sweep(BASKET, methods=method, grid={"threshold": [0.3]}, **options).to_dict()
    assert swept["backtrader_agrees"]
    assert swept["runs"][0]["total_return"] == pytest.approx(whole.metrics["total_return"])
    walked, fixed = walkforward(
        BASKET, methods=method, grid={"threshold": [0.3]}, lookback=50, step=40, **options
    ).results
    assert walked.equity.equals(fixed.equity) and set(walked.fills["symbol"]) == set(BASKET)
    held = whole.fills.pivot_table("shares", "date", "symbol", "sum").cumsum()
    date = held.index[held["Y"].abs() > 1e-6][3]
    got = signal(BASKET[:date], method=method, cash=whole.equity[date], **options).to_dict()
    assert got["shares"] == pytest.approx(held.loc[date].to_dict())
    assert got["hedge_ratio_3"] == whole.bars.loc[date, "hedge_ratio_3"]


@pytest.mark.slow
@pytest.mark.long
def test_the_largest_basket_gives_a_whole_report():
    make_basket(0, 8).to_csv("p.csv")
    arguments = [
        "--data",
        "p.csv",
        "--train",
        "100",
        "--simulations",
        "19",
        "--out",
        "out",
        "--methods",
    ]
    result = cli_json("compare", *arguments, "johansen,kalman-momentum,kalman-chan")
    assert result["cointegration"]["all"]["p_value"] is None
    assert [run["spread_return"] is None for run in result["runs"]] == [False, False, True]
