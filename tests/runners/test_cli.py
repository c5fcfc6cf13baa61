import re
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import HEDGES, cli, cli_json, make_pair
from kalmanbt.runners.cli._app import app
from kalmanbt.settings._commands import OPTIONS
from kalmanbt.settings._option import flag

COMMANDS = [command.callback.__name__ for command in app.registered_commands]


@pytest.fixture
def data():
    pair = make_pair(bars=600)
    pair.assign(
        FLAT=5.0,
        BAD=pair.Y.mask(pair.index == "2015-03-02", 0),
        EARLY=pair.Y[:200],
        LATE=pair.X[300:],
    ).to_csv("p.csv")
    return ["--data", "p.csv"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare Y X --end 2015-12-31", "has 261, and at least 506 are needed"),
        ("compare Y Z", "Unknown symbol 'Z'. The data has: Y, X, FLAT"),
        ("compare Y y", "same symbol is given twice"),
        ("compare BAD X", "BAD has a price of 0 on 2015-03-02"),
        ("compare Y FLAT", "FLAT is constant"),
        ("compare EARLY LATE", "no common dates"),
        ("compare Y", "A pair is two symbols"),
        ("compare Y X --threshold 0", "--threshold must be above 0"),
        ("compare Y X --cost-bps -1", "--cost-bps must be at least 0"),
        ("compare Y X --alpha nan", "--alpha must be"),
        ("compare Y X --z-window 1.5", "--z-window must be a whole number"),
        ("compare Y X --stop-loss 3", "use --stop-z"),
        ("compare Y X --stop-z 0.5", "must be above --threshold"),
        ("compare Y X --rule linear --max-hold 5", "--rule threshold only"),
        ("compare Y X --threshold auto --train 130", "needs --train of at least 145"),
        ("compare Y X --methods kalmann", "Did you mean kalman?"),
        ("compare Y X --fill next-open", "needs real opens"),
        ("compare Y X --start 01/02/2016", "--start must be a date"),
        ("compare Y X --start 2017 --end 2016", "is after --end"),
        ("compare Y X --start 2030", "Its prices run from 2015-01-01"),
        ("compare Y X --interval 1h", "Yahoo only"),
        ("compare Y X --param a", "name=value"),
        ("compare Y X --data nowhere.csv", "no such file"),
        ("trend Y --g 2", "1 or 0.5"),
        ("trend Y BAD", "2015-03-02"),
        ("sweep Y X", "Give at least one --grid"),
        ("sweep Y X --grid alpha=0:1:log5", "not valid"),
        ("sweep Y X --grid threshold=-1,1", "--threshold must be"),
        ("sweep Y X --grid treshold=1", "Did you mean threshold?"),
        ("sweep Y X --grid train=100,700", "702 are needed"),
        ("sweep Y X --grid alpha=0:1:1000000000 --grid threshold=1,2", "2,000,000,000 backtests"),
        ("sweep Y X --grid threshold=1 --resume", "nothing to resume"),
        ("sweep Y X --grid threshold=1 --scheduler example.invalid:1", "Offline"),
        ("walkforward Y X --grid threshold=1,2", "1010 are needed"),
        ("walkforward Y --grid cost-bps=1,2", "cannot be in this --grid"),
        ("scan --formation 599", "--formation covers 599 of 600"),
        ("run nowhere.py Y", "cannot be read"),
        ("check kalman Y", "takes 2"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(arguments, message, data):
    result = cli(*arguments.split(), *data, "--out", "out", "--json")
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert [path.name for path in Path().iterdir()] == ["p.csv"]


def test_the_sample_never_stands_in_unasked():
    result = cli("compare", "KO", "PEP")
    assert result.exit_code == 2 and "--data sample" in result.stderr


def test_the_table_fits_80_columns_and_states_costs_and_fill(data):
    result = cli(
        "compare",
        "Y",
        "X",
        *data,
        "--methods",
        ",".join(HEDGES),
        "--cost-bps",
        5,
        "--fill",
        "next-close",
    )
    assert max(map(len, result.stdout.splitlines())) <= 80
    text = " ".join(result.stdout.split())
    for wanted in (*HEDGES, "Cost 5 bps", "fills at the next close", "spread return is not money"):
        assert wanted in text
    assert Path(result.stdout.split("Report: ")[1].strip()).exists()


def test_json_has_null_for_what_is_undefined_and_writes_no_folder(data):
    [run] = cli_json("compare", "Y", "X", *data, "--methods", "ls", "--threshold", 50)["runs"]
    assert (run["trades"], run["total_return"], run["sharpe"]) == (0, 0, None)
    assert not Path("kalmanbt-out").exists()


@pytest.mark.parametrize(
    "arguments",
    [
        "compare Y X --train 598",
        "compare Y X --threshold 50",
        "trend Y --end 2015-01-16",
        "sweep Y X --grid threshold=50,60",
        "sweep Y X --grid rule=threshold,linear --grid alpha=1e-5 --methods ls,kalman",
        "sweep Y X --grid threshold=auto,1 --grid stop-z=none,3 --train 598",
        "walkforward Y X --grid threshold=50 --train 100 --lookback 100",
        "walkforward Y --grid q-over-r=0.01,1 --filter steady,adaptive --growing",
        "walkforward Y --grid long-only=true,false",
        "scan --formation 598 --top 1",
        "scan Y X --threshold 50",
        "signal Y X --train 599",
        "prices",
        "check kalman Y X --cuts 1",
    ],
)
@pytest.mark.long_after(3)
def test_edge_cases_still_give_a_whole_report(arguments, data):
    assert cli_json(*arguments.split(), *data, "--out", "out")["schema"] == 1
    page = Path("out/report.html").read_text()
    code_and_bytes = '(?s)src="[^"]*"|<script(?: id="numbers"[^>]*)?>.*?</script>'
    assert not re.search(r"\b(nan|NaN)\b", re.sub(code_and_bytes, "", page))


def test_an_option_without_effect_is_pointed_out(data):
    assert "--rho has no effect" in cli_json("compare", "Y", "X", *data, "--rho", 0.5)["notes"][-1]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_no_python_types_and_the_common_options_first(command):
    text = cli(command, "--help").stdout
    assert f"kalmanbt {command} " in text.split("Examples:")[1]
    assert "<" not in text + cli("--help").stdout
    first_panel = text.split("╰")[0]
    assert "--data" in first_panel and "--out" in first_panel and "--encoding" not in first_panel


def test_every_option_is_offered_by_a_command():
    offered = {
        name for c in app.registered_commands for name in c.callback.__signature__.parameters
    }
    assert set(OPTIONS) <= offered, [flag(name) for name in set(OPTIONS) - offered]


@pytest.mark.parametrize("arguments", [["--help"], ["compare", "--help"]])
def test_help_imports_no_numpy(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "kalmanbt", *arguments],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Usage" in done.stdout
    assert "numpy" not in done.stderr


def test_a_strategy_file_among_the_symbols_gets_a_pointer_to_methods():
    result = cli("sweep", "idea.py", "KO", "--data", "sample", "--grid", "period=5,9")
    assert result.exit_code == 2 and "--methods" in result.stderr
