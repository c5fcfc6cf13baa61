import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import kurtosis, rankdata, skew
from statsmodels.tsa.stattools import acf

from helpers import NO_VECTORBT, SHORT, make_pair, market_and_backtest, pair_run, with_opens
from kalmanbt.analytics._diagnostics import half_life
from kalmanbt.analytics._overfitting import deflated_sharpe, overfitting_probability, slice_sums
from kalmanbt.analytics._significance import (
    NullHistories,
    bootstrap_sharpes,
    confidence_interval,
    luck_p_value,
)
from kalmanbt.research.search._grid import Grid
from kalmanbt.research.verdict._histories import GIVEN, simulate_grids
from kalmanbt.runners import compare, signal, trend
from kalmanbt.settings._groups import EvidenceSettings

pytestmark = pytest.mark.long


def luck_tests(histories, method, simulations, **options):
    rows = []
    for seed, data in enumerate(histories):
        market, backtest = market_and_backtest(data, method, **options)
        settings = EvidenceSettings(seed=seed, simulations=simulations)
        runs = simulate_grids(market, [Grid(backtest, {})], 0, settings, lambda *_: None)
        real, luck = runs.metrics(GIVEN), runs.simulated_metrics(GIVEN).sharpe[:, 0]
        rows.append((luck_p_value(real.sharpe[0], luck), real.spread_return[0]))
    return np.array(rows).T


def random_walks(count, legs):
    dates = pd.bdate_range("2015", periods=700)
    for seed in range(count):
        steps = np.random.default_rng(seed).normal(0, 0.01, (len(dates), legs))
        yield pd.DataFrame(50 * np.exp(steps.cumsum(axis=0)), dates, ["Y", "X"][:legs])


# Of 400 true nulls at the 5% level, 99% of seeds reject between 10 and 32.
def test_luck_is_rejected_at_its_level_on_random_walks_despite_the_spread_return():
    p_values, spread_returns = luck_tests(
        random_walks(400, 2), "kalman-momentum", 39, train=150, z_window=60, alpha=1e-4
    )
    assert 10 <= np.sum(p_values <= 0.05) <= 32
    assert spread_returns.mean() > 1


def test_luck_is_rejected_at_its_level_for_trends():
    assert 10 <= np.sum(luck_tests(random_walks(400, 1), "adaptive", 39)[0] <= 0.05) <= 32


def test_luck_is_rejected_nearly_always_for_a_strongly_reverting_pair():
    pairs = (make_pair(seed, 1000, persistence=0.6) for seed in range(40))
    assert np.sum(luck_tests(pairs, "kalman", 39, train=150, z_window=60)[0] <= 0.05) >= 38


def test_null_histories_keep_volatility_and_correlation_and_lose_reversion():
    market, _ = market_and_backtest(with_opens(make_pair(0, 8000, 0.5)), "ls")
    drawn = NullHistories(market, 0).draw(0)
    real, null = (np.diff(m.log_close) for m in (market, drawn))
    np.testing.assert_allclose(np.cov(null), np.cov(real), rtol=0.08)
    assert acf(real[0] - 0.8 * real[1])[1] < -0.2 and abs(acf(null[0] - 0.8 * null[1])[1]) < 0.04
    assert np.log(drawn.open / drawn.close).std() == pytest.approx(
        np.log(market.open / market.close).std(), rel=0.05
    )


@pytest.mark.parametrize("dependence", [0, 0.2])
def test_bootstrap_intervals_cover_a_known_sharpe(dependence):
    rng, covered = np.random.default_rng(0), 0
    deviation = 0.01 * np.sqrt(6 / 4 / (1 - dependence**2))
    for seed in range(400):
        returns = deviation / np.sqrt(252) + lfilter(
            [1], [1, -dependence], 0.01 * rng.standard_t(6, 1500)
        )
        low, high = confidence_interval(bootstrap_sharpes(returns[np.newaxis], 252, seed)[0])
        covered += low <= 1 <= high
    assert 0.92 <= covered / 400 <= 0.98


@pytest.mark.parametrize("seed", range(4))
def test_the_deflated_sharpe_agrees_with_vectorbt(seed):
    peer = pytest.importorskip("vectorbt.returns.metrics", reason=NO_VECTORBT)
    returns = 0.0005 * seed + 0.01 * np.random.default_rng(seed).standard_t(5, (40, 900))
    sharpes = returns.mean(axis=1) / returns.std(axis=1, ddof=1)
    best = returns[sharpes.argmax()]
    # The paper's formula takes the plain kurtosis, 3 for a normal variable.
    theirs = peer.deflated_sharpe_ratio(
        est_sharpe=sharpes.max(),
        var_sharpe=sharpes.var(ddof=1),
        nb_trials=40,
        backtest_horizon=900,
        skew=skew(best),
        kurtosis=kurtosis(best, fisher=False),
    )
    assert deflated_sharpe(best, sharpes * np.sqrt(252), 252) == pytest.approx(theirs, abs=1e-10)


def overfitting(returns):
    ends = np.arange(1, 11) * returns.shape[1] // 10
    return overfitting_probability(
        np.stack([slice_sums(r, ends) for r in returns], -1), np.diff(ends, prepend=0)
    )


def test_overfitting_is_one_half_on_noise_and_low_with_a_real_edge():
    noise = np.random.default_rng(0).normal(0, 0.01, (150, 30, 500))
    assert np.mean([overfitting(trials) for trials in noise]) == pytest.approx(0.5, abs=0.05)
    noise[:, 7] += 0.003
    assert np.mean([overfitting(trials) for trials in noise[:20]]) < 0.05


def test_overfitting_agrees_with_the_definition():
    returns, below = np.random.default_rng(1).normal(0, 0.01, (700, 10, 10)), []
    for half in itertools.combinations(range(10), 5):
        parts = (returns[:, list(half)], np.delete(returns, half, axis=1))
        inside, outside = (part.mean(axis=(1, 2)) / part.std(axis=(1, 2)) for part in parts)
        below.append(rankdata(outside)[inside.argmax()] / 701 < 0.5)
    assert overfitting(returns.reshape(700, -1)) == pytest.approx(np.mean(below))


def test_evidence_agrees_with_re_runs_through_backtrader():
    data = with_opens(make_pair(2, 500))
    report = compare(data=data, slippage_bps=1, simulations=19, **SHORT)
    for result in report.results:
        metrics, method = result.metrics, result.method

        def earned(method=method, **options):
            return pair_run(data, method, slippage_bps=1, **options).metrics["total_return"]

        assert earned(cost_bps=metrics["break_even_bps"]) == pytest.approx(0, abs=1e-7)
        assert report.tables["by_cost"].set_index("cost_bps")[method][5] == pytest.approx(
            earned(cost_bps=5)
        )
        delays = report.tables["by_delay"].set_index("bars_late")[method]
        assert [delays[0.5], delays[1.0]] == pytest.approx(
            [earned(fill="next-open"), earned(fill="next-close")]
        )
        parts = result.bars["position_part"] + result.bars["revision_part"]
        np.testing.assert_allclose(parts, result.bars["spread_return"], rtol=0, atol=1e-13)
        for table in (report.tables["yearly"], report.tables["monthly"]):
            assert (1 + table.loc[table["method"] == method, "return"]).prod() - 1 == pytest.approx(
                metrics["total_return"]
            )
        innovations = result.bars["innovation"].iloc[60:]
        assert metrics["innovation_autocorrelation"] == pytest.approx(acf(innovations)[1])


def test_a_lead_is_called_noise_only_when_it_is():
    def reading(report):
        tables = (table for section in report._sections for table in section.tables)
        return next(table for table in tables if "Differences" in table.title).rows[0][-1]

    assert reading(compare(simulations=19)) == "within noise"
    reverting = make_pair(0, 2000, 0.3).eval("(Y / X**0.8) * 100")
    assert reading(trend(reverting, filter="moving-average", simulations=19)) == "more than noise"


def test_half_life_of_a_known_process():
    series = lfilter([1], [1, -(0.5**0.1)], np.random.default_rng(0).normal(size=200_000))
    assert half_life(series) == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("symbols", [["Y", "X"], ["Y"]])
def test_the_signal_is_what_the_backtest_decides_on_that_bar(symbols):
    data, options = (
        make_pair(3)[symbols],
        {"whole_shares": True} | (SHORT if len(symbols) == 2 else {}),
    )
    whole = (
        compare(data, methods="kalman", **options) if len(symbols) == 2 else trend(data, **options)
    ).results[0]
    held = whole.fills.pivot_table("shares", "date", "symbol", "sum").cumsum()
    for date in [*held.index[:8], *whole.equity.index[::40]]:
        bar = whole.bars.loc[date]
        got = signal(data.loc[:date], cash=bar["equity"], **options).to_dict()
        assert (got["date"], got["signal"], got["stale"]) == (str(date.date()), bar["signal"], True)
        assert (got.get("hedge_ratio"), got.get("z_score")) == (
            bar.get("hedge_ratio"),
            bar.get("zscore"),
        )
        assert date not in held.index or got["shares"] == held.loc[date].to_dict()


def test_fresh_data_is_not_called_stale():
    yesterday = pd.Timestamp.now("UTC").tz_localize(None) - pd.Timedelta(days=1)
    data = make_pair().set_axis(pd.bdate_range(end=yesterday, periods=300))
    assert not signal(data, **SHORT).notes
    assert "stale" in signal(data[:-5], **SHORT).notes[0]
