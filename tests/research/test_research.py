"""Sweeps, walk-forward and scans."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control
from statsmodels.tsa.stattools import coint

from helpers import (
    EVERY_HEDGE,
    SHORT,
    TRENDS,
    assert_results_agree,
    make_basket,
    make_pair,
    market_and_backtest,
    pair_run,
    random_execution,
    random_financing,
    with_opens,
)
from kalmanbt.analytics._cointegration import engle_granger
from kalmanbt.analytics._p_values import p_values
from kalmanbt.reports._surface import Surface
from kalmanbt.runners import scan, sweep, walkforward

PAIR = make_pair(1, 600)
GRID = {"threshold": "0.5:2:7", "alpha": "1e-7:1e-3:log21", "z-window": [10, 30]}
WALK = {"lookback": 100, "step": 50, "train": 60, "cost_bps": 5}


def test_a_sweep_ranks_every_combination():
    report = sweep(PAIR, grid=GRID, methods="kalman,rolling-ls", top=3, train=60)
    result, runs = report.to_dict(), report.tables["runs"]
    assert result["count"] == len(runs) == 7 * 21 * 2 + 7 * 2
    assert [run["sharpe"] for run in result["runs"]] == list(runs["sharpe"].nlargest(3))
    for run in result["runs"]:
        assert pair_run(PAIR, run["method"], **run["params"]).metrics["sharpe"] == pytest.approx(
            run["sharpe"], abs=1e-9
        )
    assert result["backtrader_agrees"] and "in-sample" in report.verdict[1]
    assert 0 <= result["overfitting_probability"] <= 1 and 0 <= result["deflated_sharpe"] <= 1


def test_the_three_ways_to_write_an_axis():
    runs = sweep(
        PAIR, grid=["z-window=20:200:10", "alpha=1e-7:1e-3:log5", "threshold=2,0.5,1"], train=60
    ).tables["runs"]
    assert list(runs["z_window"].unique()) == list(range(20, 201, 20))
    assert list(runs["alpha"].unique()) == [1e-7, 1e-6, 1e-5, 1e-4, 1e-3]
    assert list(runs["threshold"].unique()) == [0.5, 1, 2]


@pytest.mark.parametrize("job", [{"workers": 1, "block_size": 1}, {"workers": 3, "block_size": 37}])
@pytest.mark.slow
@pytest.mark.long
def test_results_do_not_depend_on_threads_or_block_size(job):
    for runner, table, options in ((sweep, "runs", {"train": 60}), (walkforward, "folds", WALK)):
        usual, other = (
            runner(PAIR, grid=GRID, simulations=19, **options, **extra) for extra in ({}, job)
        )
        assert usual.tables[table].equals(other.tables[table])
        assert usual.to_dict() == other.to_dict()


def test_a_ruined_run_cannot_win():
    price = pd.Series(
        100 * np.exp(np.r_[0, 0.01, 0.02, -0.05 * np.arange(200), -5]),
        pd.bdate_range("2020", periods=204),
    )
    price.iloc[-1] = 500
    report = sweep(price, grid={"long_only": [False, True]}, window=2)
    assert report.tables["runs"]["total_return"].min() < -1
    assert report.summary.loc[0, "long_only"]


def test_a_plateau_is_told_from_a_spike():
    axes, hill = (
        {"a": np.arange(21), "b": np.arange(21)},
        1 - np.add.outer(*[np.linspace(-1, 1, 21) ** 2] * 2),
    )
    assert np.median(Surface(axes, hill, 220).neighbours()) > 0.9
    assert Surface(axes, (hill == 1).astype(float), 220).neighbours().tolist() == [0] * 24
    assert Surface(axes, hill, 10).settings_at_edge() == ["a"]


@pytest.mark.parametrize("growing", [False, True])
@pytest.mark.long_after(1)
def test_each_choice_is_the_best_of_its_window(growing):
    thresholds = [0.5, 1.0, 1.5]
    report = walkforward(PAIR, grid={"threshold": thresholds}, growing=growing, z_window=20, **WALK)
    runs = {t: pair_run(PAIR, threshold=t, cost_bps=5).bars for t in thresholds}
    folds, account = report.tables["folds"], report.results[0]
    assert folds["threshold"].nunique() > 1 and (folds["window_start"].nunique() == 1) == growing
    for fold in folds.itertuples():
        windows = {
            t: bars["equity"][fold.window_start : fold.chosen_on].pct_change()
            for t, bars in runs.items()
        }
        assert fold.threshold == max(thresholds, key=lambda t: windows[t].mean() / windows[t].std())
        span = slice(fold.chosen_on, fold.traded_until)
        assert account.bars["signal"][span][:-1].equals(runs[fold.threshold]["signal"][span][:-1])
    assert (1 + folds["next_return"]).prod() - 1 == pytest.approx(account.metrics["total_return"])


def test_a_change_of_hedge_at_a_join_is_traded_and_paid_for():
    report = walkforward(
        PAIR,
        grid={"alpha": [1e-6, 1e-4, 1e-2], "train": [40, 60]},
        z_window=20,
        **WALK | {"step": 10},
    )
    folds, account = report.tables["folds"], report.results[0]
    changed = folds.loc[folds["alpha"].diff().fillna(0) != 0, "chosen_on"]
    held = [date for date in changed if account.bars["signal"][date]]
    assert held and set(held) <= set(account.fills.loc[account.fills["commission"] > 0, "date"])


@pytest.mark.parametrize("options", [{}, {"rehedge": True, "fill": "next-close"}])
def test_with_nothing_to_choose_a_walk_forward_is_the_fixed_run(options):
    walked, fixed = walkforward(
        PAIR, grid={"threshold": [1]}, z_window=20, **WALK, **options
    ).results
    assert walked.equity.equals(fixed.equity) and walked.metrics["trades"] > 10


@pytest.mark.long
def test_later_bars_change_no_earlier_choice():
    altered = PAIR.copy()
    altered.iloc[361:] = make_pair(9, 600).iloc[361:]
    before, after = (walkforward(data, grid=GRID, **WALK) for data in (PAIR, altered))
    chosen = ["chosen_on", "threshold", "alpha", "z_window", "window_sharpe"]
    assert before.tables["folds"]["chosen_on"][4] == PAIR.index[360]
    assert before.tables["folds"][chosen][:5].equals(after.tables["folds"][chosen][:5])
    assert not before.tables["folds"][chosen].equals(after.tables["folds"][chosen])
    assert before.results[0].bars[:361].equals(after.results[0].bars[:361])


def universe():
    pairs = (
        make_pair(seed, 700, 0.7 if seed < 2 else 1).add_suffix(str(seed)) for seed in range(4)
    )
    prices = pd.concat(pairs, axis=1)
    prices.iloc[:100, 2] = prices.iloc[200:210, 4] = prices.iloc[:500, 7] = np.nan
    return prices


@pytest.mark.parametrize("lags", [None, 0, 1, 6])
@pytest.mark.parametrize("bars", [45, 700])
def test_engle_granger_agrees_with_statsmodels(lags, bars):
    logs = np.log(universe().to_numpy()[-bars:].T).copy()
    firsts, seconds = np.array(list(itertools.combinations(range(len(logs)), 2))).T.copy()
    statistics = engle_granger(logs, firsts, seconds, lags).statistics
    for at, pair in enumerate(zip(firsts, seconds, strict=True)):
        both = logs[list(pair)][:, ~np.isnan(logs[list(pair)]).any(axis=0)]
        for order, legs in enumerate((both, both[::-1])):
            theirs = coint(*legs, maxlag=lags, autolag="aic" if lags is None else None)
            assert [statistics[order, at], p_values(statistics)[order, at]] == pytest.approx(
                theirs[:2], abs=1e-8
            )


def test_a_scan_finds_the_planted_pairs_and_trades_later_bars_only():
    prices = universe()
    report = scan(prices, formation=400, top=3, cost_bps=5, z_window=20)
    pairs = report.tables["pairs"]
    found = pairs.head(2)
    assert {"".join(sorted(pair)) for pair in found[["y", "x"]].to_numpy()} == {"X0Y0", "X1Y1"}
    assert found["significant"].all() and pairs["significant"].equals(pairs["q_value"] <= 0.05)
    np.testing.assert_allclose(pairs["q_value"], false_discovery_control(pairs["p_value"]))
    assert set(pairs["bars"]) == {400, 390, 300, 290} and "X3" in report.notes[0]
    assert (found["johansen_trace"] > found["johansen_critical_5pct"]).all()
    assert report.tables["trades"]["entry"].min() >= prices.index[400]
    returns = report.summary["total_return"]
    assert returns.iloc[-1] == pytest.approx(returns[:-1].mean())
    best = pairs.iloc[0]
    alone = pair_run(prices[[best["y"], best["x"]]], train=best["bars"], cost_bps=5)
    assert returns[0] == pytest.approx(alone.metrics["total_return"])
    assert "survivorship" in report.verdict[-1]


def test_later_bars_change_no_scan_choice_and_a_failing_pair_does_not_end_the_job():
    prices, broken = universe(), universe()
    broken.iloc[400:] *= np.random.default_rng(0).uniform(0.9, 1.1, (300, 8))
    broken.iloc[450, 0] = -1
    date = str(prices.index[399].date())
    before, after = (
        scan(prices, formation=date, top=2, z_window=20),
        scan(broken, formation=400, top=2, block_size=4),
    )
    assert before.tables["pairs"].equals(after.tables["pairs"])
    assert len(after.results) == 1 and any(
        "could not be traded" in note and "-1" in note for note in after.notes
    )
    assert after.summary["total_return"].iloc[-1] == pytest.approx(
        after.results[0].metrics["total_return"] / 2
    )


@pytest.mark.parametrize("seed", range(24))
def test_the_compiled_engines_whole_result_is_that_of_backtrader(seed):
    rng = np.random.default_rng(seed)
    options = random_execution(rng) | random_financing(rng) | SHORT
    rules = [{}, {"rehedge": True}, {"rule": "linear"}, {"max_hold": 4}, {"stop_loss": 0.01}]
    options |= [*rules, {"threshold": "auto"}][seed % 6]
    methods = [*EVERY_HEDGE, *TRENDS]
    method = methods[seed % len(methods)]
    closes = make_basket(seed, legs=2 + (seed > 18))
    prices = with_opens(closes[["Y"]] if method in TRENDS else closes)
    market, backtest = market_and_backtest(prices, method, **options)
    assert_results_agree(backtest.with_engine("compiled").run(market), backtest.run(market))
