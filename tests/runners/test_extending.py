import runpy
import subprocess
import textwrap

import backtrader as bt
import nbclient
import nbformat
import numpy as np
import pytest

from helpers import (
    COMMAND,
    EXAMPLES,
    HEDGES,
    SHORT,
    TRENDS,
    cerebro_for,
    cli,
    cli_json,
    make_pair,
    pair_run,
    trend_run,
    with_opens,
    write,
)
from kalmanbt import InputError
from kalmanbt.research.search import _search
from kalmanbt.runners import check, compare, run, sweep
from kalmanbt.strategies import PairsStrategy

pytestmark = pytest.mark.slow

PAIR = make_pair()
DATA = ("--data", "p.csv")


@pytest.fixture(autouse=True)
def prices_file(isolated):
    PAIR.to_csv("p.csv")


def strategy_file(next_body, init_body="pass"):
    indented = (textwrap.indent(body, " " * 8) for body in (init_body, next_body))
    text = "import backtrader as bt\nimport numpy as np\nclass Idea(bt.Strategy):\n"
    text += "    def __init__(self):\n{}\n    def next(self):\n{}\n"
    return write("idea.py", text.format(*indented))


@pytest.mark.parametrize("name", ["my_strategy.py", "my_hedge.py", "my_trend.py", "my_rule.py"])
@pytest.mark.long_after(1)
def test_the_command_in_each_example_works(name):
    [line] = [
        line
        for line in (EXAMPLES / name).read_text().splitlines()
        if line.strip().startswith("kalmanbt ")
    ]
    arguments = [word.replace("examples", str(EXAMPLES)) for word in line.split()[1:]]
    runs = cli_json(*arguments)["runs"]
    parameter, value = arguments[-1].split("=")
    own = next(run for run in runs if run["params"].get(parameter) == float(value))
    assert own["trades"] > 10 and ("luck_p_value" in own) == (name != "my_strategy.py")


def test_the_plain_cerebro_example_gives_the_runners_return(capsys):
    runpy.run_path(str(EXAMPLES / "plain_cerebro.py"))
    assert "-2.8456%" in capsys.readouterr().out


@pytest.mark.long
def test_the_notebook_runs_and_shows_pages_and_charts():
    notebook = nbclient.execute(nbformat.read(EXAMPLES / "tour.ipynb", 4))
    kinds = {
        kind
        for cell in notebook.cells
        for output in cell.get("outputs", ())
        for kind in output.get("data", ())
    }
    assert {"text/html", "image/png"} <= kinds


class Crossing(bt.SignalStrategy):
    params = (("fast", 5),)

    def __init__(self):
        self.signal_add(
            bt.SIGNAL_LONGSHORT,
            bt.ind.CrossOver(bt.ind.SMA(period=self.p.fast), bt.ind.EMA(period=20)),
        )
        self.setsizer(bt.sizers.FixedSize(stake=500))


class Brackets(bt.Strategy):
    def next(self):
        if len(self) % 25 == 2 and self.stats.broker.cash[-1] > 0 and not self.position:
            close = self.data.close[0]
            self.buy_bracket(
                size=300.5, price=close, stopprice=0.98 * close, limitprice=1.02 * close
            )


@pytest.mark.parametrize("strategy", [Crossing, Brackets, bt.strategies.MA_CrossOver])
def test_a_plain_strategy_earns_what_it_does_in_plain_backtrader(strategy):
    data = with_opens(PAIR[["Y"]])
    cerebro = cerebro_for(data, stdstats=True)
    cerebro.broker.setcommission(commission=1e-3)
    cerebro.addstrategy(strategy)
    cerebro.run()
    result = run(strategy, data=data, fill="next-open", cost_bps=10).results[0]
    assert result.metrics["trades"] > 2
    assert result.equity.iloc[-1] == pytest.approx(cerebro.broker.getvalue(), rel=1e-12)
    assert result.trades["profit"].sum() == pytest.approx(
        cerebro.broker.getvalue() - 100_000, abs=1e-6
    )


def test_our_strategy_through_run_equals_compare():
    params = {"hedge_params": {"train": 60}, "z_window": 20}
    assert (
        run(PairsStrategy, PAIR, params=params, cost_bps=5)
        .results[0]
        .bars.equals(pair_run(PAIR, cost_bps=5).bars)
    )


def test_a_users_rejected_order_is_reported_and_prints_stay_out_of_json():
    strategy_file("print('hello')\nself.buy(size=1e9)")
    result = cli_json("run", "idea.py", "Y", *DATA)
    assert result["runs"][0]["rejected_orders"] == 299
    assert "rejected 299 order" in result["notes"][0]


def test_evidence_for_a_users_strategy_is_opt_in():
    assert "luck_p_value" not in run(Crossing, PAIR.Y).summary
    assert (
        0
        < run(Crossing, PAIR.Y, evidence="full", simulations=19).summary.loc[0, "luck_p_value"]
        <= 1
    )


@pytest.mark.parametrize(
    ("bodies", "message"),
    [
        (("1 / 0",), "idea.py, line 7: ZeroDivisionError: division by zero\n    1 / 0"),
        (("if True",), "idea.py, line 7: SyntaxError"),
        (("pass", "bt.ind.SMA(periods=3)"), "idea.py, line 5: TypeError"),
        (("pass", "self.data.close / 0"), "idea.py, while running Idea: ZeroDivisionError"),
        (("raise SystemExit(0)",), "idea.py, line 7: SystemExit"),
        (("pass", "bt.ind.SMA(period=400)"), "at least 400 are needed"),
    ],
)
def test_an_error_in_the_users_file_shows_their_line(bodies, message):
    result = cli("run", strategy_file(*bodies), "Y", *DATA)
    assert result.exit_code == 2 and message in result.stderr


def test_a_file_with_several_strategies_needs_a_name():
    write(
        "two.py",
        "import backtrader as bt\nclass A(bt.Strategy): pass\nclass B(bt.Strategy): pass\n",
    )
    assert "two.py:A" in cli("run", "two.py", "Y", *DATA).stderr
    assert cli_json("run", "two.py:B", "Y", *DATA)["runs"][0]["method"] == "B"
    assert "Unknown parameter 'n'" in cli("run", "two.py:B", "Y", *DATA, "--param", "n=1").stderr


class OwnLine:
    def fit(self, y, x):
        self.gamma, self.mu = np.polyfit(x, y, 1)

    def predict(self):
        return self.mu, self.gamma

    def update(self, y, x):
        pass


class OwnAverage:
    def __init__(self, length=10):
        self.length, self.seen = length, []

    def update(self, price):
        self.seen.append(price)
        return np.mean(self.seen[-self.length :])


def test_users_estimators_equal_the_built_in_ones_they_copy():
    built_in, own = compare(PAIR, methods=["ls", OwnLine], **SHORT).results
    np.testing.assert_allclose(own.equity, built_in.equity, rtol=1e-9)
    instance = OwnAverage()
    np.testing.assert_allclose(
        trend_run(PAIR.Y, instance).equity, trend_run(PAIR.Y, "moving-average").equity
    )
    assert not instance.seen


def test_a_wrong_estimator_is_told_what_is_wrong():
    with pytest.raises(InputError, match="has no fit method"):
        pair_run(PAIR, OwnAverage)
    with pytest.raises(InputError, match="two finite numbers"):
        pair_run(PAIR, type("Broken", (OwnLine,), {"predict": lambda self: None}))


@pytest.mark.parametrize(
    ("method", "data", "grid"),
    [
        (EXAMPLES / "my_hedge.py", PAIR, {"memory": [50.0, 200.0], "train": [60]}),
        (EXAMPLES / "my_strategy.py", PAIR, {"period": "10:30:3"}),
        (OwnAverage, PAIR.Y, {"length": [5, 9]}),
    ],
)
@pytest.mark.long_after(1)
def test_users_code_is_swept_alike_by_any_number_of_workers(method, data, grid, monkeypatch):
    monkeypatch.setattr(_search, "_WORTH_PROCESSES_SECONDS", 1e-6)
    alone, workers = (
        sweep(data, methods=method, grid=grid, workers=n, block_size=1, evidence="off")
        for n in (1, 2)
    )
    assert alone.tables["runs"].equals(workers.tables["runs"])
    assert workers.tables["runs"]["total_return"].is_unique
    assert workers.to_dict()["backtrader_agrees"]
    assert any("slower" in note for note in workers.notes) == ("memory" not in grid)


def test_an_error_in_a_worker_shows_the_users_line():
    path = strategy_file("1 / 0")
    done = subprocess.run(
        [
            *COMMAND,
            "sweep",
            "Y",
            *DATA,
            "--method",
            path,
            "--grid",
            "cost-bps=1,2",
            "--workers",
            "2",
        ],
        capture_output=True,
        text=True,
    )
    assert (
        done.returncode == 2
        and "line 7: ZeroDivisionError" in done.stderr
        and "Traceback" not in done.stderr
    )


PEEKS = {
    "next close": (
        "self.order_target_size(target=10 if self.data.close[1] > self.data.close[0] else -10)",
    ),
    "guarded, rare": (
        "if len(self) < self.data.buflen() - 3 "
        "and self.data.close[3] > 1.03 * self.data.close[0]: self.buy()",
    ),
    "whole sample": (
        "self.order_target_size(target=10 if self.data.close[0] < self.mean else 0)",
        "self.mean = np.mean(self.data.close.array)",
    ),
    "limit price": (
        "if len(self) == 50: self.buy(exectype=bt.Order.Limit, price=self.data.low[1])",
    ),
    "shifted line": (
        "self.order_target_size(target=10 * self.up[0])",
        "self.up = self.data.close(1) > self.data.close",
    ),
}


@pytest.mark.parametrize("peek", PEEKS)
def test_check_catches_look_ahead(peek):
    result = cli("check", strategy_file(*PEEKS[peek]), "Y", *DATA)
    assert result.exit_code == 1, result.stderr
    assert "Look-ahead found" in result.stdout


def test_check_names_the_first_bar_that_differs():
    body = "if len(self) > 100: " + PEEKS["next close"][0]
    first = check(strategy_file(body), PAIR.Y).to_dict()["first_difference"]
    assert (first["bar"], first["date"]) == (100, str(PAIR.index[100].date()))


@pytest.mark.parametrize("method", [*HEDGES, *TRENDS])
def test_check_passes_every_built_in(method):
    symbols, options = (
        (["Y", "X"], ["--train", 60, "--z-window", 20]) if method in HEDGES else (["Y"], [])
    )
    assert cli_json("check", method, *symbols, *DATA, *options, "--cuts", 6)["passed"]


def test_check_passes_honest_code_and_does_not_pass_silence():
    assert check(EXAMPLES / "my_strategy.py", PAIR).passed
    assert check(EXAMPLES / "my_hedge.py", PAIR, cuts=3, **SHORT).passed
    assert check(strategy_file("if np.random.rand() < 0.1: self.buy()"), PAIR.Y, cuts=3).passed
    assert cli("check", strategy_file("pass"), "Y", *DATA).exit_code == 2


HOLD = """import backtrader as bt
class Idea(bt.Strategy):
    def nextstart(self):
        self.buy()
"""


def test_a_files_setup_function_is_called_and_its_errors_show_their_line():
    write("a.py", HOLD + "def setup(c):\n    c.addsizer(bt.sizers.FixedSize, stake=321)\n")
    assert run("a.py", PAIR.Y).results[0].positions["Y"].iloc[-1] == 321
    write("b.py", HOLD + "def setup(cerebro):\n    cerebro.addsizr()\n")
    assert "b.py, line 6: AttributeError" in cli("run", "b.py", "Y", *DATA).stderr


@pytest.mark.parametrize("line", ["from shared_{0}.sizes import N", "from ..sizes import N"])
def test_a_file_imports_from_its_projects_root(line, tmp_path):
    package = tmp_path / "project" / f"shared_{len(line)}"
    (package / "ideas").mkdir(parents=True)
    write(package.parent / "pyproject.toml", "")
    write(package / "sizes.py", "N = 12\n")
    text = line.format(len(line)) + "\n" + HOLD.replace("buy()", "buy(size=N)")
    assert run(write(package / "ideas/idea.py", text), PAIR.Y).results[0].fills["shares"][0] == 12


def test_a_script_without_a_main_guard_is_told_so():
    script = HOLD + "def main():\n    cerebro = bt.Cerebro()\n    open('missing.csv')\n"
    for ending, code in (("main()", 2), ("bt.Cerebro().run()", 0)):
        result = cli("run", write("script.py", script + ending), "Y", *DATA, "--no-report")
        assert result.exit_code == code and '"__main__"' in result.stderr
    write("script.py", script + "if __name__ == '__main__':\n    main()")
    assert "__main__" not in cli("run", "script.py", "Y", *DATA, "--no-report").stderr
