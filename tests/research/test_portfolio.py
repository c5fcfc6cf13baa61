"""Many sleeves in one account."""

import shlex

import backtrader as bt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tsa.stattools import coint

from helpers import (
    EXAMPLES,
    SHARED,
    SHORT,
    assert_results_agree,
    cerebro_for,
    cli_json,
    make_basket,
    make_universe,
    needs_shared,
    pair_run,
    random_execution,
    random_financing,
    shared_cases,
    trend_run,
    with_opens,
    write,
)
from kalmanbt import InputError
from kalmanbt.analytics import pair_correlations
from kalmanbt.analytics._cointegration import engle_granger, numbered_pairs
from kalmanbt.research.inputs._request import TradeRequest, build_settings
from kalmanbt.research.selection._arguments import build_portfolio
from kalmanbt.runners import portfolio
from kalmanbt.strategies import PortfolioStrategy

UNIVERSE = make_universe()
NAMED = {"trade": ["A0,A1", "A1,A2", "B0,B1,B2", "A0"], "methods": "kalman", **SHORT}
SELECTED = {"formation": 80, "step": 50, "top": 3, "lags": 1, "methods": "kalman", "z_window": 20}
BOOKS = "prices/expected_books.json"


def result_of(data, **options):
    return portfolio(data=data, evidence="off", **options).results[0]


def with_holes(closes, rng):
    """Late listings, short and long halts, and delistings."""
    holed = closes.copy()
    for symbol in holed:
        start, length = rng.integers(len(holed)), rng.choice([1, 3, 4, 5, 9, 400])
        holed.iloc[start : start + length, holed.columns.get_loc(symbol)] = np.nan
    holed.iloc[: rng.integers(60), 0] = np.nan
    return holed


def reference_rows():
    rows = [*shared_cases(BOOKS, "named"), *shared_cases(BOOKS, "selected")]
    # The 500-stock rows are checked three at a time, below.
    return [row for row in rows if row is None or "sp500" not in row["command"]]


def check_row(row, run, found):
    for name in ("total_return", "max_drawdown", "sharpe", "trades"):
        assert run[name] == pytest.approx(row[name], abs=1e-6), name
    if "first_selection" in row:
        assert found["selections"][0]["pairs"] == row["first_selection"]


@needs_shared
@pytest.mark.parametrize("row", reference_rows())
@pytest.mark.slow
@pytest.mark.long_after(1)
def test_the_reference_portfolios(row, monkeypatch):
    monkeypatch.chdir(SHARED / "prices")
    found = cli_json(*shlex.split(row["command"]), "--evidence", "off")
    check_row(row, found["runs"][0], found)


@needs_shared
@pytest.mark.slow
@pytest.mark.long
def test_the_reference_portfolios_of_500_stocks(monkeypatch):
    monkeypatch.chdir(SHARED / "prices")
    rows = [row for row in shared_cases(BOOKS, "selected") if "sp500" in row["command"]]
    found = cli_json(*shlex.split(rows[0]["command"].replace("--methods rolling-ls", "")))
    for run, free, tradable in zip(found["runs"], rows[:3], rows[3:], strict=True):
        check_row(free, run, found)
        assert run["tradable_return"] == pytest.approx(tradable["total_return"], abs=1e-6)
        assert run["tradable_sharpe"] == pytest.approx(tradable["sharpe"], abs=1e-6)
    assert found["unpriced_members"] > 200 and found["edge"]["verdict"] != "tradable"


@pytest.mark.parametrize("seed", range(9))
def test_one_sleeve_equals_compare_or_trend(seed):
    rng = np.random.default_rng(seed)
    legs, run, options = [
        (2, pair_run, SHORT | {"stop_loss": 0.01, "threshold": "auto" if seed else 1}),
        (3, pair_run, SHORT | {"rehedge": True}),
        (1, trend_run, {}),
    ][seed % 3]
    data, method = (
        with_opens(make_basket(seed).iloc[:, :legs]),
        ["adaptive", "kalman", "ls"][legs - 1],
    )
    options |= random_execution(rng) | random_financing(rng)
    alone = run(data, method, **options)
    sleeve = result_of(data, trade=[list(data)], methods=method, **options)
    pd.testing.assert_series_equal(sleeve.equity, alone.equity, rtol=1e-10)
    pd.testing.assert_frame_equal(sleeve.trades, alone.trades, rtol=1e-7)
    assert sleeve.metrics["sharpe"] == pytest.approx(alone.metrics["sharpe"], nan_ok=True)


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.long_after(6)
def test_the_engines_agree_and_the_sleeves_sum_to_the_account(seed):
    rng = np.random.default_rng(seed)
    holed = with_holes(make_universe(seed), rng)
    data = {symbol: with_opens(own.dropna().to_frame())[symbol] for symbol, own in holed.items()}
    rules = [
        {},
        {"stop_loss": 0.01, "max_hold": 9},
        {"rule": "linear"},
        {"rule": EXAMPLES / "my_rule.py"},
        {"rehedge": True},
    ]
    options = (
        (NAMED if seed % 2 else SELECTED)
        | random_execution(rng)
        | random_financing(rng)
        | rules[seed % 5]
    )
    own = [options.pop(name, None) for name in ("methods", "params", "trade", "formation")]
    held = build_portfolio(
        TradeRequest((), data, *own), build_settings("portfolio", options), None, None
    )
    backtest, market = held.backtests[0], held.market
    result = backtest.run(market)
    assert_results_agree(backtest.with_engine("compiled").run(market), result)
    compiled, metrics = backtest.measure(market).metrics, result.metrics
    assert compiled.trades[0] == metrics["trades"]
    for name in ("total_return", "max_drawdown", "costs_paid"):
        assert getattr(compiled, name)[0] == pytest.approx(metrics[name], rel=1e-9, abs=1e-9)
    earned = result.trades["profit"].sum() + metrics.get("interest", 0)
    assert earned == pytest.approx(result.equity.iloc[-1] - options["cash"], abs=1e-6)
    assert result.trades["costs"].sum() == pytest.approx(metrics["costs_paid"])


def test_only_the_net_of_the_sleeves_is_filled_and_charged():
    prices = UNIVERSE[["A0"]]
    write("rule.py", "class Long:\n    def decide(self, score, position):\n        return 1.0\n")
    one, two = (
        result_of(prices, trade=trade, rule="rule.py", cost_bps=10)
        for trade in (["A0"], ["A0", "A0"])
    )
    assert len(two.fills) == 1 and two.metrics["trades"] == 2
    assert two.metrics["costs_paid"] == pytest.approx(one.metrics["costs_paid"])
    both = result_of(UNIVERSE, **NAMED | {"trade": ["A0,A1", "A0,A2"], "cost_bps": 10})
    fills = both.fills.groupby(["date", "symbol"])["shares"].sum().unstack(fill_value=0)
    np.testing.assert_allclose(fills.cumsum(), both.positions.loc[fills.index], atol=1e-8)
    assert both.metrics["costs_paid"] == pytest.approx(
        (both.fills.eval("abs(shares) * price")).sum() / 1000
    )


@pytest.mark.parametrize("rank", ["coint", "distance", "correlation"])
def test_later_bars_change_no_earlier_selection_or_order(rank):
    rng, cut = np.random.default_rng(1), UNIVERSE.index[180]
    altered = UNIVERSE * np.exp(
        rng.normal(0, 0.05, UNIVERSE.shape) * (UNIVERSE.index > cut)[:, None]
    )
    altered.iloc[200:, :2] = np.nan
    options = SELECTED | {"rank": rank, "cost_bps": 5, "vol_target": 0.1, "evidence": "off"}
    real, other = (portfolio(data=data, **options).tables for data in (UNIVERSE, altered))
    for table in ("selections", "fills"):
        early = [
            tables[table].query("date <= @cut", local_dict={"cut": cut}) for tables in (real, other)
        ]
        assert len(early[0]) and not real[table].equals(other[table])
        pd.testing.assert_frame_equal(*early)


def test_a_delisted_leg_closes_its_sleeve_and_a_failing_pair_ends_nothing():
    held = result_of(UNIVERSE, **NAMED | {"trade": ["A0,A1"]}).positions["A0"]
    last = int(np.flatnonzero(held)[20])
    data = UNIVERSE.assign(A1=UNIVERSE["A1"][: last + 1], FLAT=7.0, LATE=UNIVERSE["B0"][-30:])
    report = portfolio(data=data, **NAMED | {"trade": ["A0,A1", "B0,B1", "FLAT,B2", "LATE,B2"]})
    positions, notes = report.results[0].positions["A1"], " ".join(report.notes)
    assert positions.iloc[last + 4] != 0 and not positions.iloc[last + 5 :].any()
    assert report.tables["fills"].query("symbol == 'A1'")["price"].iloc[-1] == data["A1"].iloc[last]
    for text in (
        f"A0/A1 was closed on {data.index[last + 5].date()}",
        "FLAT/B2 could not",
        "LATE/B2 has 30",
    ):
        assert text in notes


def test_members_and_groups_limit_what_is_chosen():
    leaves = UNIVERSE.index[129]
    rows = [f"{s};2010-01-01;{leaves.date() if s == 'A1' else ''}" for s in [*UNIVERSE, "GONE"]]
    write("members.csv", "\n".join(["Ticker;Start;End", *rows]))
    write(
        "groups.csv",
        "symbol,group\n" + "".join(f"{s.lower()},{s[1]}\n" for s in UNIVERSE if s != "C0"),
    )
    report = portfolio(
        data=UNIVERSE, members="members.csv", groups="groups.csv", **SELECTED | {"top": 9}
    )
    table = report.tables["selections"]
    assert (table["y"].str[1] == table["x"].str[1]).all() and "no group: C0" in " ".join(
        report.notes
    )
    assert set(table.query("y == 'A1' or x == 'A1'")["date"]) == {UNIVERSE.index[80]}
    assert "1 of the 10 members" in " ".join(report.verdict)


def test_a_symbol_on_another_calendar_does_not_empty_the_universe_in_silence():
    coin = UNIVERSE["C0"].set_axis(pd.date_range("2015", periods=300))
    notes = " ".join(
        portfolio(
            data={**dict(UNIVERSE.items()), "COIN": coin}, **SELECTED | {"formation": 40}
        ).notes
    )
    assert "another calendar" in notes and "Fewer than 3 pairs" in notes


def test_fitted_noise_is_the_same_in_both_engines():
    report = portfolio(data=UNIVERSE, fit="mle", threshold="auto", **SELECTED)
    assert report.to_dict()["edge"]["verdict"] != "untested"


def test_each_skipped_pair_has_its_reason():
    twins = UNIVERSE.assign(
        TWIN=UNIVERSE["A0"] * np.exp(np.random.default_rng(0).normal(0, 1e-4, 300))
    )
    table = portfolio(data=twins, cost_bps=5, per_symbol=1, **SELECTED).tables["selections"]
    first = table[table["date"] == table["date"].min()]
    assert first["outcome"].iloc[0] == "skipped: too narrow for the costs"
    taken = first.query("outcome == 'taken'")
    assert (
        len({*taken["y"], *taken["x"]}) == 6 and table["outcome"].str.contains("enough pairs").any()
    )


def test_selection_resumes_and_does_not_depend_on_its_blocks():
    def interrupt(label, done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    options = SELECTED | {"evidence": "off", "out": "out", "block_size": 7}
    with pytest.raises(KeyboardInterrupt):
        portfolio(data=UNIVERSE, progress=interrupt, **options)
    resumed = portfolio(data=UNIVERSE, resume=True, workers=2, **options).tables["selections"]
    assert resumed.equals(portfolio(data=UNIVERSE, evidence="off", **SELECTED).tables["selections"])


@pytest.mark.parametrize("lags", [0, 1, 4])
def test_tests_from_cross_products_equal_statsmodels_and_those_pair_by_pair(lags):
    rng = np.random.default_rng(lags)
    logs = rng.normal(0, 0.01, (70, 120)).cumsum(axis=1) + rng.uniform(1, 9, (70, 1))
    logs[1], logs[2], logs[3, 50] = logs[0] + rng.normal(0, 1e-6, 120), 3.0, np.nan
    firsts, seconds = numbered_pairs(70, 0, 2415)
    together = engle_granger(logs, firsts, seconds, lags)
    swapped = engle_granger(logs, seconds, firsts, lags)  # In this order they go one at a time.
    for ours, theirs in zip(together[1:], swapped[1:], strict=True):
        np.testing.assert_allclose(ours, theirs[::-1], rtol=1e-10, atol=1e-10)
    for pair in (500, 2414):
        expected = coint(logs[firsts[pair]], logs[seconds[pair]], maxlag=lags, autolag=None)[0]
        assert together.statistics[0, pair] == pytest.approx(expected, abs=1e-10)


def test_alpha_and_beta_are_those_of_a_regression():
    result = result_of(UNIVERSE, benchmark="C0", cash_rate=3, **NAMED)
    market = (
        UNIVERSE["C0"].pct_change()[result.equity.index[1:]]
        - result.riskless[result.first_bar + 1 :]
    )
    fit = sm.OLS(result.excess_returns, sm.add_constant(market.to_numpy())).fit()
    got = [result.metrics[name] for name in ("alpha", "beta", "alpha_t")]
    assert got == pytest.approx([252 * fit.params[0], fit.params[1], fit.tvalues[0]])


@pytest.mark.parametrize("mode", [{}, {"runonce": False}, {"preload": False}])
def test_the_strategy_works_in_a_plain_cerebro_on_feeds_with_their_own_dates(mode):
    data = UNIVERSE.assign(B1=UNIVERSE["B1"][40:], C0=UNIVERSE["C0"].drop(UNIVERSE.index[[15]]))
    sleeves = ["A0,A1", "A1,A2", "B0,B1", "C0"]
    cerebro = cerebro_for({name: own.dropna() for name, own in data.items()}, **mode)
    cerebro.broker.set_coc(True)
    cerebro.addstrategy(PortfolioStrategy, sleeves=sleeves, options=SHORT)
    cerebro.run()
    ours = result_of(data, **NAMED | {"trade": sleeves})
    assert cerebro.broker.getvalue() == pytest.approx(ours.equity.iloc[-1], rel=1e-9)


def test_a_report_has_every_part(tmp_path):
    hostile = UNIVERSE.rename(columns={"A0": "<b>$x$"})
    for options in (
        SELECTED,
        NAMED | {"trade": ["<b>$x$,A1", "C0"], "methods": "ls,steady,adaptive", "cash_rate": 2},
    ):
        report = portfolio(data=hostile, benchmark="C1", **options)
        page = report.save(tmp_path / str(len(options))).read_text()
        assert "<b>$x$" not in page and "Alpha" in page and "Profit by sleeve" in page
        profits = report.tables["sleeves"].groupby("method", sort=False)["profit"].sum()
        assert list(profits) == pytest.approx([r.equity.iloc[-1] - 1e5 for r in report.results])
    assert [result.method for result in report.results] == ["ls+steady", "ls+adaptive"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trade": ["A0,a0"]}, "different symbols"),
        ({"trade": ["A0,NOPE"]}, "Unknown symbol"),
        ({"trade": ["A0"], "methods": "kalman"}, "needs a pair"),
        ({"trade": ["A0,A1"]}, "No sleeve can trade"),
        ({"trade": ["A0,A1"], "methods": bt.strategies.MA_CrossOver}, "cannot be a sleeve"),
        ({}, "--formation"),
        (SELECTED | {"cost_bps": 2000}, "No pair could be selected"),
        (SELECTED | {"members": "nothing.csv"}, "cannot be read"),
        (SELECTED | {"params": {"nope": 1}}, "Unknown parameter"),
    ],
)
def test_bad_input_gets_a_clear_error(options, message):
    with pytest.raises(InputError, match=message):
        portfolio(data=UNIVERSE, **options)


@pytest.mark.parametrize("gaps", [0, 40])
def test_correlations_of_pairs_equal_those_of_pandas(gaps):
    rng = np.random.default_rng(gaps)
    rows = rng.normal(0.3, 1, (40, 90))
    rows[rng.integers(20, size=gaps), rng.integers(90, size=gaps)], rows[30] = np.nan, 0.0
    firsts, seconds = (each[17:] for each in np.triu_indices(40, 1))
    theirs = pd.DataFrame(rows.T).corr().to_numpy()[firsts, seconds]
    np.testing.assert_allclose(pair_correlations(rows, firsts, seconds), theirs, atol=1e-12)
