"""The verdict, and the warnings about what misleads. The benchmarks try many more worlds."""

import numpy as np
import pandas as pd
import pytest
import worlds
from scipy.stats import binom

from helpers import (
    EXAMPLES,
    SHARED,
    SHORT,
    assert_engines_agree,
    make_pair,
    market_and_backtest,
    needs_shared,
    pair_run,
    with_opens,
)
from kalmanbt.analytics._significance import NullHistories, late_shares, reality_check_p_value
from kalmanbt.filters import estimate_trend
from kalmanbt.research.search._grid import build_grids
from kalmanbt.research.search._thinning import thin_grid
from kalmanbt.runners import compare, run, scan, signal, sweep, trend, walkforward

pytestmark = pytest.mark.slow

PAIR = make_pair(1, 600)
GRID = {"alpha": "1e-7:1e-3:log4", "threshold": [0.5, 1.5]}
QUICK = {"train": 100, "z_window": 40}
WALK = {"lookback": 100, "step": 150}
COMMANDS = {
    "compare": lambda data, **o: compare(data, **QUICK | o),
    "sweep": lambda data, **o: sweep(data, grid=GRID, **QUICK | o),
    "walkforward": lambda data, **o: walkforward(data, grid=GRID, **QUICK | WALK | o),
    "scan": lambda data, **o: scan(data, top=2, lags=1, formation=100, z_window=40, **o),
    "trend": lambda data, **o: trend(data, **o),
    "trend sweep": lambda data, **o: sweep(
        data, methods="steady", grid="q_over_r=1e-3:1:log8", **o
    ),
}
OPENINGS = {
    "tradable": "Tradable",
    "untradable": "Untradable",
    "luck": "Luck",
    "untested": "Untested",
}


def edge_of(report):
    edge = report.to_dict()["edge"]
    assert report.verdict[0].startswith(OPENINGS[edge["verdict"]])
    return edge


def verdicts(world, command, count, bars=400, **options):
    legs = 1 if "trend" in command else 3 if command == "scan" else 2
    each = (world(np.random.default_rng(seed), bars, legs) for seed in range(count))
    return [
        edge_of(COMMANDS[command](data, simulations=19, seed=seed, **options))["verdict"]
        for seed, data in enumerate(each)
    ]


@pytest.mark.parametrize(
    ("world", "command", "options"),
    [
        (worlds.closes_apart, "compare", {"methods": "kalman"}),
        (worlds.bouncing, "sweep", {}),
        (worlds.random_walks, "compare", {}),
        (worlds.garch, "sweep", {}),
        (worlds.closes_apart, "walkforward", {}),
        (worlds.garch, "scan", {}),
        (worlds.stale, "trend sweep", {}),
        (worlds.drifting, "trend sweep", {"long_only": True}),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
@pytest.mark.long
def test_nothing_to_earn_is_rarely_called_tradable(world, command, options):
    found = verdicts(world, command, 20, **options)
    assert found.count("tradable") <= binom.ppf(0.99, 20, 0.05)
    if world in (worlds.closes_apart, worlds.stale):
        assert found.count("untradable") >= 15


@pytest.mark.parametrize("command", ["compare", "sweep"])
@pytest.mark.long
def test_a_real_edge_is_found(command):
    assert (
        verdicts(worlds.reverting, command, 10, 1000, train=504, z_window=126).count("tradable")
        >= 9
    )


@pytest.mark.parametrize("command", ["walkforward", "scan"])
def test_a_real_edge_is_found_out_of_sample(command):
    prices = worlds.reverting(np.random.default_rng(0), 1500)
    assert edge_of(COMMANDS[command](prices))["verdict"] == "tradable"


def test_the_bootstrap_of_the_best_keeps_its_level_and_counts_the_rivals():
    noise = np.random.default_rng(0).standard_t(5, (200, 6, 400))
    best = [int((rows.mean(axis=1) / rows.std(axis=1)).argmax()) for rows in noise]
    p_values = np.array(
        [reality_check_p_value(rows, at, 0, 0) for rows, at in zip(noise, best, strict=True)]
    )
    assert 3 <= np.sum(p_values <= 0.05) <= 18


def test_holding_a_rising_market_is_no_skill_out_of_sample():
    steps = np.random.default_rng(1).normal(0.003, 0.01, 1500)
    price = pd.Series(50 * np.exp(steps.cumsum()), pd.bdate_range("2015", periods=1500))
    edge = edge_of(walkforward(price, grid={"window": [20, 60]}, long_only=True, **WALK))
    assert edge["sharpe"] > 2 and edge["verdict"] == "luck"


def test_stale_histories_keep_one_bar_of_lag_and_no_more():
    data = worlds.stale(np.random.default_rng(0), 20_000, 1)
    market, _ = market_and_backtest(data, "adaptive")
    assert late_shares(market) == pytest.approx([0.3 / 0.7], abs=0.03)
    moves = pd.Series(np.diff(NullHistories(market, 0, late_shares(market)).draw(0).log_close[0]))
    assert [moves.autocorr(1), moves.autocorr(2)] == pytest.approx([0.21 / 0.58, 0], abs=0.025)
    assert "look stale" in trend(data[:500], evidence="off").notes[0]


@pytest.mark.parametrize(
    ("given", "terms"),
    [
        ({}, {"cost_bps": 5, "fill": "next-close"}),
        ({"cost_bps": 2, "borrow_bps": 90}, {"cost_bps": 2, "fill": "next-close"}),
        ({"slippage_bps": 1, "fill": "next-open"}, {"cost_bps": 0, "fill": "next-open"}),
    ],
)
@pytest.mark.parametrize("command", ["compare", "sweep", "walkforward", "scan"])
@pytest.mark.long_after(4)
def test_the_edge_is_the_best_run_of_the_same_command_on_tradable_terms(command, given, terms):
    data = with_opens(PAIR)
    edge = edge_of(COMMANDS[command](data, simulations=19, **given))
    again = COMMANDS[command](data, evidence="off", **given | terms).to_dict()
    best = max(again["runs"], key=lambda run: run["sharpe"])
    assert edge.items() >= terms.items() and edge["method"] == best["method"]
    assert [edge["total_return"], edge["sharpe"]] == pytest.approx(
        [best["total_return"], best["sharpe"]]
    )
    assert (again["edge"]["verdict"], again["edge"]["p_value"]) == ("untested", None)


def test_costs_in_a_grid_are_made_tradable_point_by_point():
    edge = edge_of(sweep(PAIR, grid={"cost_bps": [0, 3, 9]}, simulations=19, **SHORT))
    assert (edge["cost_bps"], edge["params"]) == (3, {"cost_bps": 3})
    edge = edge_of(sweep(PAIR, grid={"cost_bps": [0, 9]}, simulations=19, **SHORT))
    assert edge["total_return"] == pytest.approx(
        pair_run(PAIR, cost_bps=5, fill="next-close").metrics["total_return"]
    )


def test_every_symbol_of_a_trend_counts_as_a_try():
    data = worlds.random_walks(np.random.default_rng(3), 400, 6)
    together = edge_of(trend(data, simulations=99))
    alone = edge_of(trend(data[together["symbol"]], simulations=99))
    assert together["sharpe"] == alone["sharpe"] and together["p_value"] > 2 * alone["p_value"]


@pytest.mark.long
def test_what_cannot_be_tested_says_why():
    strategy = EXAMPLES / "my_strategy.py"
    for report, reason in (
        (compare(PAIR[:150], **QUICK), "49 traded bars are too few"),
        (compare(PAIR, threshold=50, **QUICK), "0 trades are too few"),
        (run(strategy, PAIR), "--evidence full"),
        (sweep(PAIR, methods=strategy, grid={"period": [20]}, workers=1), "--evidence full"),
    ):
        assert edge_of(report)["verdict"] == "untested" and reason in report.verdict[0]
        assert "at 5 bps and filled at the next close" in report.verdict[0]
    assert edge_of(run(strategy, PAIR[:200], evidence="full", simulations=19))["p_value"] > 0


def test_thinning_keeps_the_ends_and_every_choice():
    _, backtest = market_and_backtest(PAIR, "kalman")
    axes = {"alpha": "1e-7:1e-3:log1000", "threshold": "0.5:2:100", "center": [False, True]}
    [grid] = build_grids(axes, [backtest])
    few = thin_grid(grid, 256, 12)
    assert 200 < len(few) <= 256 and thin_grid(few, 256, 12).shape == few.shape
    for name, values in grid.axes.items():
        assert list(few.axes[name][[0, -1]]) == list(values[[0, -1]])


@needs_shared
class TestOnRealPrices:
    book = {"data": SHARED / "prices/book_pairs.csv", "start": 2013, "end": 2022}
    universe = SHARED / "prices/universe.csv.gz"

    def test_the_first_screen_tells_the_textbooks_story(self):
        report = compare("EWA", "EWC", **self.book)
        assert edge_of(report)["verdict"] == "untradable"
        rows = [line.split()[:5] for line in str(report).splitlines()]
        assert ["kalman", "+69.1%", "+46.2%", "+36.2%", "+17.7%"] in rows
        assert "without 2020-03, kalman-momentum" in report.verdict[1] and len(report.verdict) == 2
        assert "kalman +69.1%, +37.9%, +110.1%" in report.notes[0] and "--center" in report.notes[0]
        assert "unit" not in str(
            compare("EWA", "EWC", center=True, evidence="off", **self.book).notes
        )

    @pytest.mark.long
    def test_a_finer_grid_does_not_change_the_verdict(self):
        grids = (
            {"alpha": f"1e-7:1e-3:log{a}", "threshold": f"0.5:2:{t}"}
            for a, t in ((4, 3), (50, 16), (1000, 100))
        )
        assert {edge_of(sweep("EWA", "EWC", grid=g, **self.book))["verdict"] for g in grids} == {
            "untradable"
        }

    def test_twin_funds_are_untradable_and_too_narrow(self):
        walked = walkforward("GLD", "IAU", data=self.universe, grid={"threshold": [0.5, 1, 2]})
        assert (
            walked.results[0].metrics["sharpe"] > 4 and edge_of(walked)["verdict"] == "untradable"
        )
        scanned = scan("IVV", "SPY", "KO", "PEP", data=self.universe, top=2)
        assert edge_of(scanned)["verdict"] == "untradable"
        assert [pair["too_narrow"] for pair in scanned.to_dict()["pairs"]] == [True, False]
        assert "Too narrow" in scanned.verdict[1] and "stands out" not in str(scanned)

    def test_likelihood_that_absorbs_the_spread_is_flagged_and_the_remedy_works(self):
        fitted, remedied, sound = (
            compare(*pair, data=self.universe, methods="kalman", fit=fit, evidence="off").results[0]
            for pair, fit in (
                (("HD", "LOW"), "mle"),
                (("HD", "LOW"), "ls"),
                (("GLD", "IAU"), "mle"),
            )
        )
        assert "absorbs the spread" in fitted.notes[0] and "--fit ls" in fitted.notes[0]
        assert fitted.metrics["trades"] > 3 * remedied.metrics["trades"]
        assert not remedied.notes and not sound.notes


@pytest.mark.parametrize("method", ["ls", "kalman"])
def test_runs_of_a_sweep_are_ranked_on_the_same_dates(method):
    report = sweep(
        PAIR, methods=method, grid={"train": [60, 150, 300]}, z_window=20, evidence="off"
    )
    assert report.to_dict()["backtrader_agrees"] and "dates that all runs" in " ".join(
        str(report).split()
    )
    for row in report.tables["runs"].itertuples():
        equity = pair_run(PAIR, method, train=row.train).bars["equity"][300:]
        returns = equity.pct_change()
        assert row.sharpe == pytest.approx(returns.mean() / returns.std() * 252**0.5)
        assert row.total_return == pytest.approx(equity.iloc[-1] / equity.iloc[0] - 1)
        assert row.max_drawdown == pytest.approx((equity / equity.cummax() - 1).min())


@pytest.mark.parametrize("seed", range(4))
def test_the_engines_agree_from_a_later_bar_through_ruin_too(seed):
    market, backtest = market_and_backtest(
        make_pair(seed, 200, 1, 0.4 if seed else 0.01).Y, "steady"
    )
    assert_engines_agree(market, backtest, {"window": [3, 90], "cost_bps": [0, 9]}, range(4), 90)


def test_strategies_with_different_warm_ups_are_ranked_on_the_same_dates():
    strategy = EXAMPLES / "my_strategy.py"
    report = sweep(PAIR, methods=strategy, grid={"period": [10, 200]}, workers=1, evidence="off")
    equity = run(strategy, PAIR, params={"period": 10}, evidence="off").results[0].bars["equity"]
    earned = report.tables["runs"].loc[0, "total_return"]
    assert earned == pytest.approx(equity.iloc[-1] / equity.iloc[199] - 1)


@pytest.mark.parametrize("evidence", ["auto", "off"])
def test_one_symbols_search_shows_buy_and_hold(evidence):
    options = {"grid": {"window": [5, 30]}, "evidence": evidence, "simulations": 19}
    for report, first in (
        (sweep(PAIR.Y, **options), 30),
        (walkforward(PAIR.Y, **options, **WALK), 130),
    ):
        held = report.to_dict()["buy_and_hold"]["total_return"]
        assert held == pytest.approx(PAIR.Y.iloc[-1] / PAIR.Y.iloc[first] - 1)
        assert "buy-and-hold" in str(report) and f"{held:+.1%}" in str(report)


def test_a_negative_hedge_ratio_is_called_a_bet_on_the_market():
    opposed = PAIR.assign(X=2500 / PAIR.X)
    hedged, unhedged = (pair_run(data, "ls", train=300) for data in (PAIR, opposed))
    assert unhedged.metrics["net_exposure"] == pytest.approx(1) and "same side" in unhedged.notes[0]
    gamma = hedged.bars["hedge_ratio"].iloc[-1]
    assert hedged.metrics["net_exposure"] == pytest.approx(abs(1 - gamma) / (1 + gamma), abs=0.02)
    assert not hedged.notes
    date = unhedged.fills["date"].iloc[0]
    assert "all on one side" in str(
        signal(opposed[:date], method="ls", train=300, z_window=20).notes
    )


def test_a_few_weeks_do_not_support_a_sharpe():
    hourly = PAIR.set_axis(pd.date_range("2024-01-01", periods=len(PAIR), freq="h"))
    for command in COMMANDS:
        assert "too short to support a CAGR" in str(
            COMMANDS[command](
                hourly if "trend" not in command else hourly.Y, evidence="off"
            ).verdict
        )
    assert "too short" not in str(compare(PAIR, evidence="off", **QUICK).verdict)


def test_the_short_half_life_of_a_filter_on_random_walks_is_shown_as_its_own():
    report = compare(worlds.random_walks(np.random.default_rng(0), 2500, 2), evidence="off")
    assert (
        report.results[2].metrics["half_life"]
        < 10
        < report.to_dict()["cointegration"]["all"]["half_life"]
    )
    assert "even on random walks" in report.save("out").read_text()


@pytest.mark.parametrize("q_over_r", [0.01, 1, 100])
def test_the_adaptive_gain_ignores_the_true_noise_ratio_as_the_docs_say(q_over_r):
    rng = np.random.default_rng(0)
    price = 1e4 + rng.normal(0, q_over_r**0.5, 5000).cumsum() + rng.normal(0, 1, 5000)
    assert estimate_trend(price)["gain"].median() == pytest.approx(0.26, abs=0.03)
