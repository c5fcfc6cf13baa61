"""Users' estimators and rules: compiled or plain, they give what Backtrader gives."""

import math
import pickle
import random
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from helpers import (
    EXAMPLES,
    SHORT,
    assert_engines_agree,
    cerebro_for,
    cli,
    cli_json,
    make_basket,
    make_pair,
    market_and_backtest,
    pair_run,
    random_execution,
    trend_run,
    with_opens,
    write,
)
from kalmanbt import InputError
from kalmanbt.research.verdict import _judge
from kalmanbt.runners import check, compare, scan, signal, sweep, trend, walkforward
from kalmanbt.strategies import CrossoverStrategy, PairsStrategy
from kalmanbt.user_code import _compile, _stepper

PAIR = make_pair()
PRICE = PAIR[["Y"]]
SCALE = 1.0


def slow_notes(report):
    return [note for note in report.notes if "plain Python" in note]


class StartsAsNone:
    def __init__(self, n=5):
        self.weight, self.level = 1 / n, None

    def update(self, price):
        self.level = (
            price if self.level is None else self.level + self.weight * (price - self.level)
        )
        return self.level


class StartsWhole:
    """Its fraction is a whole number before and after a run, so only the code shows its type."""

    def __init__(self, n=5):
        self.n, self.seen, self.carried = n, 0, 0

    def update(self, price):
        self.seen += 1
        estimate = price - self.carried / self.n
        self.carried = price % 1 - 0.5 if self.seen % 2 else 0
        return estimate


def _smoothed(old, new, weight):
    return old + weight * (new - old)


class WithHelpers:
    FLOOR = 0.01

    def __init__(self, n=5):
        self.ring, self._at, self.unused, self.__level = np.zeros(n), 0, {"a": [1]}, 20.0

    @property
    def weight(self):
        return max(1 / len(self.ring), self.FLOOR)

    @staticmethod
    def middle(values):
        return np.median(values)

    def _keep(self, price, step=1):
        self.ring[self._at % len(self.ring)] = price
        self._at += step

    def update(self, price):
        self._keep(price)
        self.last = self.middle(self.ring)
        self.__level = _smoothed(self.__level, self.last, self.weight)
        return self.__level if self._at >= len(self.ring) else math.nan


class Inherits(WithHelpers):
    FLOOR = 0.3


class WithDeque:
    def __init__(self, n=5):
        self.prices = deque(maxlen=n)

    def update(self, price):
        self.prices.append(price)
        return sum(self.prices) / len(self.prices)


class WithText(StartsAsNone):
    def update(self, price):
        return price * (1 + self.weight * (float(f"{price:.1f}"[-1]) - 4.5) / 100)


class Overflows:
    """Python's whole numbers have no limit, and compiled ones wrap round."""

    def __init__(self, n=5):
        self.n, self.state = n, 1

    def update(self, price):
        self.state = self.state * (10**self.n + 7) * 48271 % 2147483647
        return price * (0.99 + self.state / 2147483647 / 50)


class Reflects(StartsAsNone):
    def update(self, price):
        before = self.last if hasattr(self, "last") else price
        self.last = price
        return before + self.weight


@pytest.mark.parametrize(
    ("kind", "obstacle"),
    [
        (StartsAsNone, None),
        (StartsWhole, None),
        (WithHelpers, None),
        (Inherits, None),
        (WithDeque, "(self.prices.append(price)) is not among"),
        (WithText, 'line LINE (return price * (1 + self.weight * (float(f"'),
        (Reflects, "if hasattr(self, "),
        (Overflows, "too large for compiled code"),
    ],
)
@pytest.mark.long_after(3)
def test_a_class_is_compiled_if_it_can_be_and_gives_the_same_either_way(kind, obstacle):
    report = sweep(PRICE, methods=kind, grid={"n": [2, 3, 9], "cost_bps": [0, 5]}, simulations=19)
    assert report.to_dict()["backtrader_agrees"]
    if obstacle is None:
        assert not slow_notes(report)
    else:
        [note] = slow_notes(report)
        assert obstacle.replace("LINE", str(WithText.update.__code__.co_firstlineno + 1)) in note
    for run in report.tables["runs"].iloc[1::2].itertuples():
        alone = trend_run(PRICE, kind, params={"n": run.n}, cost_bps=run.cost_bps).metrics
        assert run.total_return == pytest.approx(alone["total_return"], abs=1e-9)
        assert run.trades == alone["trades"] > 3


class Threshold:
    """The built-in rule, as a user would write it."""

    def __init__(self, level=1.0):
        self.level = level

    def decide(self, score, position):
        if position * score < 0:
            return position
        return -1 if score > self.level else 1 if score < -self.level else 0


class Patient:
    def __init__(self, level=0.5):
        self.level, self.scores = level, []

    def decide(self, score, position):
        self.scores.append(score)
        return float(np.tanh(-np.mean(self.scores[-3:]) / self.level))


@pytest.mark.parametrize("data", [PAIR, make_basket()], ids=["pair", "basket"])
@pytest.mark.long_after(1)
def test_a_users_rule_equals_the_built_in_one_it_copies(data):
    own = pair_run(data, rule=Threshold, params={"level": 1.3}, cost_bps=3)
    assert own.bars.equals(pair_run(data, threshold=1.3, cost_bps=3).bars)
    assert (own.params["rule"], own.params["level"]) == ("Threshold", 1.3)
    assert "threshold" not in own.params


CASES = [
    (EXAMPLES / "my_hedge.py", "threshold", {"memory": "20:400:150", "threshold": [0.5, 1.5]}),
    (EXAMPLES / "my_hedge.py", "threshold", {"memory": [30, 90], "threshold": ["auto"]}),
    (EXAMPLES / "my_hedge.py", Threshold, {"memory": [30, 90], "level": "0.3:2:70"}),
    ("kalman", Patient, {"alpha": [1e-5, 1e-3], "level": [0.5, 2], "z_window": [9, 30]}),
    ("kalman-chan", Threshold, {"delta": [1e-6, 1e-4], "level": [0.3, 1], "cost_bps": [0, 9]}),
    (EXAMPLES / "my_trend.py", "threshold", {"length": "3:140:138", "long_only": [True, False]}),
    (EXAMPLES / "my_trend.py", EXAMPLES / "my_rule.py", {"length": [5, 9], "band": [0, 0.01]}),
    (WithHelpers, Patient, {"n": [4, 30], "level": [0.01, 0.1], "long_only": [True, False]}),
    ("steady", EXAMPLES / "my_rule.py", {"q_over_r": "1e-3:1:log5", "band": "0:0.02:40"}),
]


@pytest.mark.parametrize("seed", range(len(CASES)))
@pytest.mark.long_after(3)
def test_the_engines_agree(seed):
    (method, rule, grid), rng = CASES[seed], np.random.default_rng(seed)
    hedged = seed < 5
    data = with_opens(make_pair(seed, 260).iloc[:, : 1 + hedged], seed)
    options = random_execution(rng) | (SHORT if hedged else {}) | {"cash": 1e5}
    market, backtest = market_and_backtest(data, method, rule=rule, **options)
    metrics = assert_engines_agree(market, backtest, grid, [-1, *rng.integers(10**6, size=4)])
    assert metrics.trades.max() > 5


def test_a_rule_sees_the_gap_as_a_share_of_the_price_and_long_only_holds_it_at_zero():
    seen = []

    class Watching:
        def decide(self, score, position):
            seen.append((score, position))
            return math.copysign(0.5, score)

    result = trend_run(PRICE * 1000, "moving-average", rule=Watching, long_only=True)
    scores, positions = np.array(seen).T
    np.testing.assert_allclose(scores, (1 - PRICE.Y.rolling(10).mean() / PRICE.Y)[10:], atol=1e-12)
    assert list(result.bars["signal"][10:]) == list(0.5 * (scores > 0))
    assert list(positions) == list(result.bars["signal"][9:-1])


def test_a_rule_works_in_a_plain_cerebro_and_in_every_command():
    own = {"rule": Threshold, "params": {"level": 0.7}, "z_window": 20}
    cerebro = cerebro_for(PAIR)
    cerebro.broker.set_coc(True)
    plain = {"rule": Threshold, "rule_params": {"level": 0.7}, "z_window": 20}
    cerebro.addstrategy(PairsStrategy, hedge_params={"train": 60}, **plain)
    cerebro.run()
    built_in = pair_run(PAIR, threshold=0.7)
    assert cerebro.broker.getvalue() == pytest.approx(built_in.equity.iloc[-1])
    assert signal(PAIR, train=60, **own).results[0].bars.equals(built_in.bars)
    # A scan trades the user's rule through Backtrader, and ours on the compiled engine.
    scans = (scan(PAIR, **options).summary for options in (own, {"threshold": 0.7, "z_window": 20}))
    pd.testing.assert_frame_equal(*scans, rtol=1e-9)
    walks = (
        walkforward(PAIR, grid={name: [0.5, 1, 2]}, lookback=60, step=30, rule=rule, **SHORT)
        for name, rule in (("level", Threshold), ("threshold", "threshold"))
    )
    assert next(walks).results[0].equity.equals(next(walks).results[0].equity)
    assert check(EXAMPLES / "my_rule.py", PRICE, cuts=2, params={"band": 0.002}).passed
    cerebro = cerebro_for(PRICE)
    cerebro.addstrategy(CrossoverStrategy, rule=EXAMPLES / "my_rule.py", rule_params={"bnd": 1})
    with pytest.raises(InputError, match="Did you mean band"):
        cerebro.run()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": Threshold, "stop_loss": 0.02}, "--stop-loss applies to --rule threshold only"),
        ({"rule": StartsAsNone}, "has no decide method"),
        ({"rule": "thresh"}, "--rule must be threshold, linear or a .py file"),
        ({"rule": EXAMPLES / "my_hedge.py"}, "defines no rule"),
        ({"rule": type("Big", (), {"decide": lambda *_: 2})}, "from -1 to 1; got 2"),
        ({"rule": type("Silent", (), {"decide": lambda *_: None})}, "from -1 to 1; got None"),
        ({"rule": type("Lost", (), {"decide": lambda *_: math.nan})}, "from -1 to 1; got nan"),
    ],
)
def test_a_wrong_rule_is_told_what_is_wrong(options, message):
    with pytest.raises(InputError, match=message):
        pair_run(PAIR, **options)
    with pytest.raises(InputError, match=message):
        sweep(PAIR, grid={"alpha": [1e-5]}, **SHORT | options)


def test_names_that_could_mean_two_things_are_not_guessed():
    class AlsoN(Threshold):
        def __init__(self, n=1, threshold=1.0):
            self.level = n * threshold

    with pytest.raises(InputError, match="both have a parameter 'n'"):
        sweep(PRICE, methods=StartsAsNone, rule=AlsoN, grid={"n": [2, 3]})
    report = compare(PAIR, rule=AlsoN, threshold=2, evidence="off", **SHORT)
    assert "write --param threshold=" in report.notes[-1]


FILE = """import math
import numpy as np
class Mine:
    def __init__(self, n=2.0):
        self.n, self.level, self.ring = n, 20.0, np.zeros(4)
    def update(self, price):
        {}
        self.level += (price - self.level) / self.n
        return self.level
"""


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("price += 0 * (1 / (self.n - 3))", "ZeroDivisionError"),
        ("self.ring[9 if self.n == 3 else 0] = price", "IndexError"),
        ("price += 0 * math.sqrt(abs(self.n - 3) - 0.5)", "ValueError"),
    ],
)
def test_an_error_in_the_middle_of_a_compiled_sweep_shows_the_users_line(line, error):
    PRICE.to_csv("p.csv")
    path = write("mine.py", FILE.format(line))
    result = cli("sweep", "p.csv", "--filter", path, "--grid", "n=2.0,3.0,4.0")
    assert result.exit_code == 2 and f"mine.py, line 7: {error}" in result.stderr


def test_no_edit_leaves_stale_compiled_code(monkeypatch):
    def swept(method):
        report = sweep(PRICE, methods=method, grid={"n": [3.0]}, evidence="off")
        assert report.to_dict()["backtrader_agrees"] and not slow_notes(report)
        return report.summary.loc[0, "total_return"]

    class Scaled(StartsAsNone):
        def update(self, price):
            self.level = price if self.level is None else _smoothed(self.level, price, SCALE / 9)
            return self.level

    assert swept(write("mine.py", FILE.format("pass"))) != swept(
        write("mine.py", FILE.format("price *= 1.002"))
    )
    before = swept(Scaled)
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    assert swept(Scaled) != before


@pytest.mark.parametrize("command", ["sweep", "walkforward", "trend"])
@pytest.mark.long_after(1)
def test_a_difference_that_only_backtrader_shows_sends_it_to_the_plain_path(command, monkeypatch):
    run = _compile.CompiledLoop.run  # As if Numba had a fault.
    monkeypatch.setattr(_compile.CompiledLoop, "run", lambda *given: 1.004 * run(*given))

    def report():
        if command == "trend":
            return trend(PRICE, filter=StartsAsNone, params={"n": 9}, simulations=19)
        runner, more = (sweep, {}) if command == "sweep" else (walkforward, {"lookback": 60})
        return runner(
            PRICE, methods=StartsAsNone, grid={"n": [8, 9, 10]}, out="out", simulations=19, **more
        )

    right = report().to_dict()
    monkeypatch.setattr(_stepper, "_agree_in_scale", lambda compiled, plain: True)
    assert report().to_dict() == right
    assert any("gave other numbers than in plain Python" in note for note in right["notes"])


def test_code_that_cannot_repeat_itself_is_called_out():
    class Random(StartsAsNone):
        def update(self, price):
            return price * random.uniform(0.99, 1.01)

    assert "DISAGREES" in " ".join(sweep(PRICE, methods=Random, grid={"n": [1, 2]}).verdict)
    for report in (
        trend(PRICE, filter=Random, simulations=19),
        walkforward(PRICE, methods=Random, grid={"n": [1, 2]}, lookback=60),
    ):
        assert any("other numbers when it was run again" in note for note in report.notes)


def test_evidence_covers_users_code_unless_it_is_too_slow(monkeypatch):
    own, built_in, _ = trend(PRICE, filter=WithDeque, params={"n": 10}, simulations=19).results
    for name in ("luck_p_value", "sharpe_low"):
        assert own.metrics[name] == pytest.approx(built_in.metrics[name])
    monkeypatch.setattr(_judge, "PATIENCE_SECONDS", 0)
    skipped = trend(PRICE, filter=WithDeque, simulations=19)
    assert "luck_p_value" not in skipped.results[0].metrics
    assert "--evidence full" in " ".join(skipped.verdict)
    forced = trend(PRICE, filter=WithDeque, simulations=19, evidence="full")
    assert "luck_p_value" in forced.results[0].metrics


def test_only_a_strategy_has_the_low_limit_on_runs():
    PAIR.to_csv("p.csv")
    grid = ["--data", "p.csv", "--grid", "cost-bps=0:9:20001", "--train", 60, "--methods"]
    grid = ["--evidence", "off", *grid]
    assert cli_json("sweep", *grid, EXAMPLES / "my_hedge.py")["count"] == 20_001
    assert "limit for a bt.Strategy" in cli("sweep", *grid, EXAMPLES / "my_strategy.py").stderr
    assert not Path("kalmanbt-out").exists()


def test_compiled_code_is_also_compared_inside_the_grid(monkeypatch):
    def wrong_inside(loop, values, *rest):
        return run(loop, values, *rest) * (
            1.004 if values[-1] in inside or values[0] in inside else 1
        )

    run, inside = _compile.CompiledLoop.run, 1 / np.arange(4.0, 30.0)
    monkeypatch.setattr(_compile.CompiledLoop, "run", wrong_inside)
    report = sweep(PRICE, methods=StartsAsNone, grid={"n": np.arange(2.0, 32.0)}, evidence="off")
    assert "gave other numbers" in slow_notes(report)[0]


@dataclass
class WithFactory:
    span: int = 3
    seen: list = field(default_factory=list)

    def update(self, price):
        self.seen.append(price)
        return np.mean(self.seen[-self.span :])


def test_a_default_that_is_a_marker_survives_the_way_to_a_worker():
    market, backtest = market_and_backtest(PRICE, WithFactory, {"span": 5})
    sent = pickle.loads(pickle.dumps(backtest))
    np.testing.assert_array_equal(sent.measure(market).table, backtest.measure(market).table)
