"""kalman-auto and the trend filter auto."""

import backtrader as bt
import numpy as np
import pandas as pd
import pytest
from banks import filterpy_bank, filterpy_trend_scores
from worlds import bull_and_bear, stormy

from helpers import (
    EXAMPLES,
    SHARED,
    assert_engines_agree,
    assert_results_agree,
    cerebro_for,
    cli,
    make_basket,
    make_pair,
    make_universe,
    market_and_backtest,
    needs_shared,
    pair_run,
    random_execution,
    shared_cases,
    trend_run,
    with_opens,
)
from kalmanbt import InputError, runners
from kalmanbt.filters import estimate_hedge, estimate_trend
from kalmanbt.indicators import AutoTrend, Hedge, KalmanAutoHedge, KalmanHedge, Trend
from kalmanbt.strategies import CrossoverStrategy, PairsStrategy

PAIR, TREND = make_pair(1, 400, 0.8), bull_and_bear(np.random.default_rng(3), 600)
LINES = ["score", "hedge_ratio", "hedge_ratio_sd", "reverting", "innovation"]


def auto_run(data, **options):
    if len(data.keys()) == 1:
        return trend_run(data, "auto", **options)
    return pair_run(data, "kalman-auto", **{"train": 63} | options)


def lines_of(prices):
    if prices.shape[1] == 1:
        return estimate_trend(prices.iloc[:, 0], method="auto")
    return estimate_hedge(prices.iloc[:, 0], prices.iloc[:, 1:], method="kalman-auto")


@needs_shared
@pytest.mark.long_after(2)
@pytest.mark.parametrize("case", shared_cases("prices/expected_banks.json"))
def test_the_figures_are_those_of_an_independent_implementation(case):
    command, *words = case["command"].split()
    at = words.index("--data")
    options = {
        k[2:].replace("-", "_"): v for k, v in zip(words[at::2], words[at + 1 :: 2], strict=True)
    }
    options |= {"data": SHARED / "prices" / options["data"], "evidence": "off"}
    result = getattr(runners, command)(*words[:at], **options).results[0]
    for name in ("total_return", "max_drawdown", "sharpe", "trades"):
        assert result.metrics[name] == pytest.approx(case[name], abs=1e-6)
    for bar, lines in case["bars"].items():
        assert result.bars.iloc[int(bar)][list(lines)].to_dict() == pytest.approx(lines, abs=1e-6)


@pytest.mark.long_after(1)
@pytest.mark.parametrize("legs", [2, 3, 8])
def test_the_hedge_is_that_of_fifty_filterpy_filters_through_a_jump(legs):
    prices = make_basket(legs, legs, 130)
    prices.iloc[90:, 0] *= 1.3
    expected = filterpy_bank(np.log(prices.to_numpy().T))
    np.testing.assert_allclose(lines_of(prices)[LINES], expected, atol=1e-9)


def test_the_trend_is_that_of_seventeen_filterpy_filters():
    prices = stormy(np.random.default_rng(0), 200)[["Y"]]
    prices.iloc[120:] *= 0.7
    expected = filterpy_trend_scores(np.log(prices["Y"].to_numpy()))
    np.testing.assert_allclose(lines_of(prices)["score"], expected, atol=1e-10)


@pytest.mark.parametrize("prices", [PAIR, TREND])
def test_no_trade_depends_on_the_unit_of_a_price_or_on_later_bars(prices):
    usual, units = auto_run(prices), [1e-4, 3700.0][: prices.shape[1]]
    other = auto_run(prices * units)
    assert usual.metrics["trades"] > 4
    assert other.bars["signal"].equals(usual.bars["signal"])
    np.testing.assert_allclose(other.equity, usual.equity, rtol=1e-9)
    pd.testing.assert_frame_equal(auto_run(prices[:250]).bars, usual.bars[:250])


def test_each_has_its_own_threshold_unless_one_is_given():
    def thresholds(**options):
        methods = "kalman,kalman-auto"
        report = runners.compare(PAIR, methods=methods, train=150, evidence="off", **options)
        return [result.params["threshold"] for result in report.results]

    assert (thresholds(), thresholds(threshold=1)) == ([1.0, 0.5], [1.0, 1.0])
    assert auto_run(TREND).params["threshold"] == 0.25
    assert auto_run(TREND, threshold=0.6).metrics["trades"] < auto_run(TREND).metrics["trades"]
    assert PairsStrategy.params.threshold == 1.0


@pytest.mark.parametrize("long_only", [False, True])
def test_a_trend_is_entered_beyond_the_threshold_and_left_at_zero(long_only):
    bars, held, expected = auto_run(TREND, long_only=long_only).bars, 0, [0] * 63
    for score in bars["score"][63:]:
        held = held if held * score > 0 else np.sign(score) * (abs(score) > 0.25)
        expected.append(max(held, 0) if long_only else held)
    assert bars["signal"].tolist() == expected


@pytest.mark.parametrize("seed", range(6))
def test_flat_stretches_copies_and_wild_prices_give_finite_lines(seed):
    rng, prices = np.random.default_rng(seed), make_pair(seed, 3000)
    prices.iloc[200:2200, slice(seed % 2, None)] = np.nan
    prices = prices.ffill()
    prices.iloc[rng.integers(2200, 3000, 9), 0] *= 10.0 ** rng.integers(-30, 30, 9)
    flat_at_first = prices.assign(Y=prices["Y"].where(np.arange(3000) > 100, 5.0))
    for each in (
        prices,
        flat_at_first,
        prices.assign(Y=prices["X"] * 3),
        prices[["X"]],
        flat_at_first[["Y"]],
    ):
        assert np.isfinite(lines_of(each).to_numpy()).all()


def test_an_exact_copy_is_never_traded_and_the_note_says_why():
    result = auto_run(PAIR.assign(Y=3 * PAIR["X"]), hurdle_bps=0)
    assert result.metrics["trades"] == 0
    assert "a copy of its hedge" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: auto_run(PAIR, train=62), "--train must be at least 63"),
        (lambda: auto_run(PAIR[:60]), "65"),
        (lambda: auto_run(TREND[:60]), "65"),
        (lambda: lines_of(PAIR[:62]), "needs 63 bars"),
        (lambda: lines_of(TREND[:62]), "needs 63 bars"),
        (lambda: lines_of(TREND - 50), "above zero"),
        (lambda: lines_of(PAIR.assign(X=PAIR["X"].where(np.arange(400) > 70, 9.0))), "is constant"),
        (lambda: lines_of(PAIR.assign(Z=PAIR["X"] * 2)), "a copy or a mix"),
    ],
)
def test_what_cannot_be_filtered_gets_a_clear_error(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("mode", [{}, {"runonce": False}, {"exactbars": 1}])
def test_the_indicators_give_the_same_lines_in_a_plain_cerebro(mode):
    rows = []

    class Watch(bt.Strategy):
        def __init__(self):
            self.each = [
                KalmanAutoHedge(*self.datas, train=63),
                Hedge(*self.datas, method="kalman-auto", train=63),
            ]
            self.each += [AutoTrend(self.data0), Trend(self.data0, method="auto")]

        def next(self):
            rows.append(
                [getattr(self.each[0], name)[0] for name in LINES]
                + [each.score[0] for each in self.each[1:]]
            )

    cerebro = cerebro_for(PAIR, **mode)
    cerebro.addstrategy(Watch)
    cerebro.run()
    hedge, trend = lines_of(PAIR), lines_of(PAIR[["Y"]])["score"]
    np.testing.assert_array_equal(rows, np.c_[hedge[LINES], hedge["score"], trend, trend][63:])


def test_the_strategies_take_them_with_their_own_thresholds():
    params = {"hedge": KalmanAutoHedge, "hedge_params": {"train": 63}}
    result = runners.run(PairsStrategy, PAIR, params=params, evidence="off").results[0]
    assert result.equity.equals(auto_run(PAIR).equity)
    assert result.fitted == {"threshold": 0.5}
    result = runners.run(
        CrossoverStrategy, TREND, params={"trend": AutoTrend}, evidence="off"
    ).results[0]
    assert result.equity.equals(auto_run(TREND).equity)


def test_a_subclass_keeps_its_own_lines():
    class Own(KalmanHedge):
        lines = ("hedge_ratio_sd",)

        def __init__(self):
            self.lines.hedge_ratio_sd = self.data0.close * 2
            super().__init__()

    params = {"hedge": Own, "hedge_params": {"train": 63}}
    bars = runners.run(PairsStrategy, PAIR, params=params, evidence="off").results[0].bars
    np.testing.assert_array_equal(bars["hedge_ratio_sd"], 2 * PAIR["Y"])
    params["hedge_params"]["method"] = "kalman-auto"
    with pytest.raises(InputError, match="does not have the lines"):
        runners.run(
            PairsStrategy,
            PAIR,
            params=params | {"hedge": type("Mine", (KalmanHedge,), {"__module__": __name__})},
        )


@pytest.mark.long_after(2)
@pytest.mark.parametrize(
    ("prices", "options", "grid"),
    [
        (PAIR, {"train": 70}, {"threshold": [0.3, 1], "hurdle_bps": [0, 40]}),
        (TREND, {}, {"threshold": [None, 0.1, 0.5], "long_only": [False, True]}),
        (PAIR, {"train": 99, "threshold": "auto", "rehedge": True}, {"max_hold": [3, 9]}),
        (PAIR, {"train": 70, "rule": "linear"}, {"threshold": [0.5, 2]}),
        (make_basket(2, 4), {"train": 63, "stop_loss": 0.005}, {"exit_z": [-0.2, 0.2]}),
        (PAIR, {"train": 70, "rule": EXAMPLES / "my_rule.py"}, {"band": [0.2, 0.9]}),
        (TREND, {"rule": EXAMPLES / "my_rule.py"}, {"band": [0.1, 0.3]}),
        (TREND, {"threshold": "auto"}, {"cost_bps": [1, 9]}),
    ],
)
def test_the_engines_agree(prices, options, grid):
    method = "auto" if prices is TREND else "kalman-auto"
    options |= random_execution(np.random.default_rng(len(str(grid)))) | {"cash": 1e5}
    market, backtest = market_and_backtest(with_opens(prices), method, **options)
    assert assert_engines_agree(market, backtest, grid, range(4)).trades.min() > 0
    assert_results_agree(backtest.with_engine("compiled").run(market), backtest.run(market))


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    ["kalman-auto", EXAMPLES / "reverting_hedge.py", "auto", EXAMPLES / "local_linear_trend.py"],
)
def test_every_command_takes_them_and_the_example_models(method):
    hedged = method in ("kalman-auto", EXAMPLES / "reverting_hedge.py")
    prices, train = PAIR if hedged else TREND, {} if method == "auto" else {"train": 130}
    quick = {"simulations": 19, **train}
    if hedged:
        report = runners.compare(prices, methods=method, **quick)
        many = {"data": make_universe(1, 400), "formation": 150, "top": 2, "lags": 1}
        assert runners.scan(method=method, **many).results[0].metrics["trades"] > 0
        assert runners.portfolio(methods=method, **many).to_dict()["edge"]["p_value"] > 0
    else:
        report = runners.trend(prices, filter=method, **quick)
    result = report.results[0]
    held = runners.portfolio(data=prices, trade=",".join(prices), methods=method, **quick)
    swept = runners.sweep(prices, methods=method, grid="cash=1e5", **quick)
    for other in (held, swept):
        np.testing.assert_allclose(other.results[0].equity, result.equity, rtol=1e-9)
    assert held.to_dict()["edge"]["p_value"] == swept.to_dict()["edge"]["p_value"] > 0
    axis = "threshold=0.3,0.6" if method != EXAMPLES / "local_linear_trend.py" else "r=0.5,2"
    walked = runners.walkforward(prices, methods=method, grid=axis, lookback=80, step=80, **train)
    assert walked.results[0].metrics["trades"] > 0
    assert runners.check(method, prices, cuts=3, **train).passed
    assert (
        runners.signal(prices, method=method, **train).to_dict()["signal"]
        == result.bars["signal"].iloc[-1]
    )
    for number, each in enumerate((report, held, swept, walked)):
        each.save(f"out{number}")


def test_the_hedge_ratios_band_holds_the_true_ratio():
    rng, inside = np.random.default_rng(0), []
    for _ in range(20):
        ratio, moves = 1 + rng.normal(0, 0.01, 1500).cumsum(), rng.normal(0, 0.01, (2, 1500))
        logs = np.cumsum([ratio * moves[0] + 0.6 * moves[1], moves[0]], axis=1)
        lines = estimate_hedge(*np.exp(logs), method="kalman-auto")[200:]
        inside.append(
            np.mean(abs(lines["hedge_ratio"] - ratio[200:]) < 1.96 * lines["hedge_ratio_sd"])
        )
    assert 0.88 < np.mean(inside) < 0.98


def test_the_report_says_which_filters_fit_and_what_their_hedges_removed():
    report = runners.compare(methods="kalman,kalman-auto", evidence="off")
    [section] = [s for s in report._sections if s.title == "Do the filters fit?"]
    assert section.text[1].startswith("kalman does not fit: its innovations are not white")
    assert section.text[2].startswith("kalman-auto fits: its innovations are white")
    for result in report.results:
        moves, ratio = np.log(result.closes).diff()[505:], result.bars["hedge_ratio"].shift()[505:]
        removed = 1 - (moves["KO"] - ratio * moves["PEP"]).var() / moves["KO"].var()
        assert result.metrics["variance_removed"] == pytest.approx(removed)
    alone = cli("compare", "--methods", "kalman", "--evidence", "off", "--no-report").stdout
    assert "try --methods kalman-auto" in " ".join(alone.split())
