"""Users' state-space models, given as matrices."""

import runpy

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

from helpers import (
    EXAMPLES,
    SHORT,
    assert_engines_agree,
    cli,
    cli_json,
    make_pair,
    market_and_backtest,
    pair_run,
    trend_run,
    write,
)
from kalmanbt import InputError, runners
from kalmanbt.filters import KalmanFilter, estimate_hedge, estimate_trend

PAIR = make_pair(2, 500)
LOGS = np.log(PAIR.to_numpy().T)
HEDGE, TREND = EXAMPLES / "reverting_hedge.py", EXAMPLES / "local_linear_trend.py"


class Book:
    def __init__(self, alpha=1e-5):
        self.alpha = alpha

    def model(self, y, x):
        gamma, mu = np.polyfit(x, y, 1)
        ve = np.var(y - mu - gamma * x, ddof=1)
        v = np.diag([ve, ve / np.var(x, ddof=1)])
        return KalmanFilter(
            F=np.eye(2), H=[1, 0], Q=self.alpha * v, R=ve, x0=[mu, gamma], P0=v / len(y)
        )

    def observe(self, x):
        return 1, x


class Drifting:
    fitted = ("q", "r")

    def __init__(self, q=1e-5, r=1e-3):
        self.q, self.r = q, r

    def model(self, y, x):
        return KalmanFilter(
            F=np.eye(2), H=[1, 0], Q=self.q * np.eye(2), R=self.r, x0=[0, 1], P0=np.eye(2)
        )

    def observe(self, x):
        return (1.0, x)


class TheirDrifting(MLEModel):
    def __init__(self, y, x):
        super().__init__(
            y,
            2,
            initialization="known",
            initial_state=[0, 1],
            initial_state_cov=np.eye(2),
            tolerance=0,
        )
        self["design"] = np.array([[np.ones(len(x)), x]])
        self["transition"] = self["selection"] = np.eye(2)

    def update(self, params, **options):
        q, r = np.exp(super().update(params, **options))
        self["state_cov"], self["obs_cov", 0, 0] = q * np.eye(2), r


def test_the_books_matrices_give_the_books_filter():
    own, built_in = pair_run(PAIR, Book), pair_run(PAIR)
    assert own.metrics["trades"] > 5
    pd.testing.assert_frame_equal(own.bars, built_in.bars, rtol=1e-7)


def test_a_hedges_states_variances_and_band_are_statsmodels():
    bars, theirs = pair_run(PAIR, Drifting).bars, TheirDrifting(*LOGS).filter(np.log([1e-5, 1e-3]))
    np.testing.assert_allclose(
        bars[["mean", "hedge_ratio"]].T, theirs.predicted_state[:, :-1], atol=1e-9
    )
    np.testing.assert_allclose(
        bars["hedge_ratio_sd"] ** 2, theirs.predicted_state_cov[1, 1, :-1], rtol=1e-7
    )
    np.testing.assert_allclose(
        bars["innovation"], theirs.standardized_forecasts_error[0], atol=1e-8
    )


@pytest.mark.parametrize("start", [{}, {"q": 1e-13, "r": 10.0}, {"q": 1.0, "r": 1e-12}])
def test_a_hedges_fit_is_statsmodels_from_any_start(start):
    prices = make_pair(4, 500, persistence=0.5)
    fitted = pair_run(prices, Drifting, params=start, fit="mle", train=400).fitted
    model = TheirDrifting(*np.log(prices.to_numpy().T)[:, :400])
    theirs = model.fit(
        np.log([1e-6, 1e-4]), method="nm", disp=False, maxiter=999, xtol=1e-8, ftol=1e-12
    )
    found = [fitted["q"], fitted["r"]]
    assert fitted["log_likelihood"] == pytest.approx(model.loglike(np.log(found)), abs=1e-6)
    assert fitted["log_likelihood"] == pytest.approx(theirs.llf, abs=1e-3)
    assert found == pytest.approx(np.exp(theirs.params), rel=0.02)


@pytest.mark.parametrize("unit", [1.0, 1e-5])
def test_the_example_trend_is_statsmodels_local_linear_trend(unit):
    noise, level, slope = np.random.default_rng(1).normal(0, [[1.0], [0.5], [0.05]], (3, 600))
    prices = pd.Series(
        unit * (2000 + (slope.cumsum() + level).cumsum() + noise),
        pd.bdate_range("2015", periods=600),
        name="P",
    )
    result = trend_run(prices, TREND, fit="mle", train=400)
    scale, values = np.diff(prices[:400] / unit).var(), prices.to_numpy() / unit

    def theirs(bars):
        model = UnobservedComponents(values[:bars], "lltrend", loglikelihood_burn=0, tolerance=0)
        model.ssm.initialize_known(np.array([values[0], 0]), scale * np.eye(2))
        return model

    best = theirs(400).fit(disp=False)
    found = scale * np.array([result.fitted[name] for name in ("r", "q_level", "q_slope")])
    assert found == pytest.approx(best.params, rel=0.02)
    assert result.fitted["log_likelihood"] + 400 * np.log(unit) == pytest.approx(best.llf, abs=1e-3)
    np.testing.assert_allclose(
        result.bars["estimate"] / unit, theirs(600).filter(found).filtered_state[0], rtol=1e-9
    )
    assert result.first_bar == 400
    assert not result.bars["signal"][:400].any()


def test_the_example_hedge_reverts_to_its_mean_in_any_unit():
    model = runpy.run_path(str(HEDGE))["RevertingHedge"](half_life=10).model(*LOGS)
    model.x = np.array([0.0, 1.5, 0.5])
    assert [model.predict()[1] for _ in range(10)][-1] == pytest.approx(1.0)
    usual, other = (pair_run(PAIR * unit, HEDGE) for unit in (1, [0.01, 400]))
    assert other.bars["signal"].equals(usual.bars["signal"])


def test_the_fit_is_in_the_json_and_sees_no_later_bar():
    PAIR.to_csv("prices.csv")
    words = "trend", "Y", "--data", "prices.csv", "--filter", TREND, "--fit", "mle", "--train", 200
    runs = cli_json(*words, "--evidence", "off")["runs"]
    assert runs[0]["fitted"].keys() == {"q_level", "q_slope", "r", "log_likelihood", "converged"}
    short = estimate_trend(PAIR["Y"][:250], method=TREND, fit="mle", train=200)
    pd.testing.assert_frame_equal(
        short, estimate_trend(PAIR["Y"], method=TREND, fit="mle", train=200)[:250]
    )


def test_the_moving_average_starts_with_a_filter_that_has_to_train():
    results = runners.trend(PAIR["Y"], filter=TREND, train=200, evidence="off").results
    assert [result.first_bar for result in results] == [200] * 3
    assert results[1].params["window"] == 10


class Seasonal:
    """A level, and a wave whose phase `observe` counts in a list, so it cannot be compiled."""

    def __init__(self, waves=1):
        self.waves, self.seen = waves, []

    def model(self, prices):
        n = 1 + self.waves
        return KalmanFilter(
            F=np.eye(n), H=np.ones(n), Q=0.01 * np.eye(n), R=1, x0=np.eye(n)[0] * prices[0]
        )

    def observe(self):
        self.seen.append(1)
        return [1, *(np.sin(len(self.seen) / wave) for wave in range(1, self.waves + 1))]


class Centred(Drifting):
    """`observe` reads what `model` set, and fills one array again and again."""

    def __init__(self, q=1e-5, r=1e-3, share=0.0):
        self.q, self.r, self.share, self.row = q, r, share, np.ones(2)

    def model(self, y, x):
        self.centre = self.share * x.mean()
        return super().model(y, x)

    def observe(self, x):
        self.row[1] = x - self.centre
        return self.row


@pytest.mark.long_after(1)
@pytest.mark.parametrize(
    ("legs", "method", "grid", "options", "compiles"),
    [
        (2, Book, {"alpha": [1e-6, 1e-3], "threshold": [0.5, 1]}, {}, True),
        (2, Centred, {"q": [1e-6, 1e-4], "share": [0.0, 0.01]}, {}, True),
        (2, HEDGE, {"half_life": [5, 500], "train": [80, 150]}, {"fit": "mle"}, True),
        (1, TREND, {"r": [0.1, 10], "fit": ["ls", "mle"]}, {}, True),
        (1, Seasonal, {"waves": [1, 2, 3]}, {}, False),
    ],
)
def test_the_engines_agree(legs, method, grid, options, compiles):
    market, backtest = market_and_backtest(PAIR.iloc[:, :legs], method, **SHORT, **options)
    assert len(set(assert_engines_agree(market, backtest, grid, range(4)).total_return)) > 2
    assert bool(backtest.user_code[0].notes()) != compiles


MODEL = """import numpy as np
from kalmanbt.filters import KalmanFilter

class Mine:
    fitted = {fitted}
    def __init__(self, q=1e-5, zero=0.0):
        self.q = q
    def model(self, y, x):
        usual = dict(F=np.eye(2), H=[1, 0], Q=self.q * np.eye(2), R=1e-3)
        return {call}(**usual | dict({changes}))
    def observe(self, x):
        return {row}
"""


@pytest.mark.parametrize(
    ("fault", "line", "message"),
    [
        ({"changes": "Q=np.eye(3)"}, 10, "Q must have shape (2, 2)"),
        ({"changes": "H=[1, 0, 0]"}, 10, "H must have shape (1, 2)"),
        ({"changes": "x0=[1]"}, 10, "x0 must have shape"),
        ({"changes": "Q=[[1, 2], [2, 1]]"}, 10, "Q must be symmetric and positive semi-definite"),
        ({"changes": "P0=[[1, 0.5], [0, 1]]"}, 10, "P0 must be symmetric"),
        ({"changes": "P0=np.diag([1e6, -1e-5])"}, 10, "P0 must be symmetric"),
        ({"changes": "R=-1"}, 10, "R must be symmetric"),
        ({"changes": "F=[[1, np.nan], [0, 1]]"}, 10, "F must hold finite"),
        ({"changes": "H=np.eye(2), R=np.eye(2)"}, 8, "H must have one row"),
        ({"changes": "H=np.ones((60, 1, 2))"}, 8, "H may not vary with time"),
        ({"changes": "F=1, H=1, Q=1"}, 8, "F must have two states"),
        ({"changes": "Q=np.zeros((2, 2)), R=0, P0=np.zeros((2, 2))"}, 8, "H P H' + R must stay"),
        ({"changes": "F=1e200 * np.eye(2)"}, 8, "The filter broke down"),
        ({"call": "dict"}, 8, "model must return a KalmanFilter; got dict"),
        ({"row": "(1, x, 0)"}, 11, "observe must return H's row"),
        ({"row": "(1, np.nan)"}, 11, "observe must return H's row"),
        ({"row": "(1, x / 0)"}, 12, "ZeroDivisionError"),
        ({"fitted": "('zero',)"}, None, "fitted names 'zero'"),
        ({"fitted": "('r',)"}, None, "there is none of that name"),
    ],
)
def test_a_fault_is_named_with_the_users_line(fault, line, message):
    usual = {"fitted": "('q',)", "call": "KalmanFilter", "changes": "", "row": "(1, x)"}
    file = write("mine.py", MODEL.format(**usual | fault))
    for source in (file, runpy.run_path(str(file))["Mine"])[: 1 if line == 12 else 2]:
        with pytest.raises(InputError) as raised:
            estimate_hedge(PAIR["Y"], PAIR["X"], method=source, train=60, fit="mle")
        assert message in str(raised.value)
        assert line is None or f"mine.py, line {line}:" in str(raised.value)


def test_the_compiled_check_of_a_covariance_is_numpys():
    rng = np.random.default_rng(0)
    for size in rng.integers(1, 7, 300):
        root = rng.normal(size=(size, rng.integers(1, 8))) * 10.0 ** rng.integers(-8, 8)
        matrix = root @ root.T
        matrix -= rng.choice([0, 1e-6, 0.1]) * matrix.max() * np.eye(size)
        try:
            is_taken = bool(KalmanFilter(F=np.eye(size), H=np.ones(size), Q=matrix, R=1))
        except InputError:
            is_taken = False
        assert is_taken == (np.linalg.eigvalsh(matrix).min() > -1e-10 * np.abs(matrix).max())


def test_a_fit_that_does_nothing_or_overrides_a_grid_is_noted():
    notes = runners.compare(PAIR, methods=Book, fit="mle", evidence="off", **SHORT).notes
    assert "--fit has no effect on Book: its class names no parameters in `fitted`." in notes
    notes = runners.sweep(
        PAIR, methods=Drifting, fit="mle", grid="q=1e-6,1e-4", evidence="off", **SHORT
    ).notes
    assert any(note.startswith("--grid q has no effect on Drifting: --fit mle") for note in notes)
    with pytest.raises(InputError, match="not an instance"):
        pair_run(PAIR, Drifting(), fit="mle")


HELPER = "\n\nclass Helper:\n    def model(self, y, x):\n        return y - x\n"


def test_a_method_called_model_in_an_older_file_is_left_alone():
    PAIR.to_csv("prices.csv")
    estimator = (EXAMPLES / "my_hedge.py").read_text()
    expected = pair_run(PAIR, EXAMPLES / "my_hedge.py").equity
    for text in (estimator + HELPER, estimator + HELPER.partition(":\n")[2]):
        assert pair_run(PAIR, write("old.py", text)).equity.equals(expected)
    rule = write("rule.py", (EXAMPLES / "my_rule.py").read_text() + HELPER)
    assert cli("check", rule, "--data", "prices.csv", "--train", 130, "--cuts", 1).exit_code == 0


def test_a_crossing_on_the_first_traded_bar_is_taken():
    for train in range(60, 70):
        bars = trend_run(PAIR[["Y"]][:90], TREND, train=train, params={"q_level": 1.0}).bars
        before, now = np.sign(PAIR["Y"] - bars["estimate"]).iloc[train - 1 : train + 1]
        assert bars["signal"].iloc[train] == (now if now != before else 0)
