"""A run is repeated from the files that it names, and a result folder is all old or all new."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import EXAMPLES, cli, cli_json, make_pair, write
from kalmanbt import KalmanbtError
from kalmanbt.runners import open_results, trend


def saved(*words):
    make_pair()[["Y"]].to_csv("prices.csv")
    return cli_json("trend", *words, "--evidence", "off", "--out", "saved")


def changes():
    notes = cli_json("trend", "--config", "saved/settings.toml")["notes"]
    return " ".join(note for note in notes if "--config" in note)


def test_a_repeated_run_says_when_its_prices_or_code_have_changed():
    shutil.copy(EXAMPLES / "my_trend.py", "mine.py")
    saved("prices.csv", "--filter", "mine.py")
    assert not changes()
    make_pair(seed=1)[["Y"]].to_csv("prices.csv")
    assert "prices of" in changes() and "mine.py" not in changes()
    write("mine.py", Path("mine.py").read_text() + "\nEDITED = True\n")
    assert "mine.py" in changes()


def test_a_file_of_the_same_name_elsewhere_is_never_taken():
    make_pair()[["Y"]].to_csv("prices.csv")
    os.mkdir("study")
    write("study/settings.toml", 'symbols = ["prices.csv"]\nevidence = "off"')
    done = cli("trend", "--config", "study/settings.toml", "--json")
    assert done.exit_code == 2 and "prices.csv" in done.stderr


def test_a_folder_with_a_symbols_name_leaves_it_a_symbol(monkeypatch):
    os.mkdir("SP500")
    first = saved("SP500", "--data", "sample", "--start", "2022")
    monkeypatch.chdir("saved")
    assert cli_json("trend", "--config", "settings.toml")["runs"] == first["runs"]


@pytest.mark.parametrize(
    ("line", "settings"),
    [
        ("trend SP500 --out ~no-such-user/result", ""),
        ("run ~no-such-user/idea.py KO", ""),
        ("scan --formation \N{SUPERSCRIPT TWO}", ""),
        ("sweep KO PEP --grid threshold={[1]}", ""),
        ("sweep KO PEP --config s.toml", "grid = [0.5, 1]"),
        ("compare KO PEP --config s.toml", 'params = ["alpha=x", 1]'),
        ("portfolio --config s.toml", "trade = 7203"),
    ],
)
def test_bad_input_exits_with_2(line, settings):
    write("s.toml", settings)
    assert cli(*line.split(), "--data", "sample", "--evidence", "off", "--json").exit_code == 2


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*")}


@pytest.mark.slow
def test_a_save_that_fails_at_any_step_leaves_the_old_folder(monkeypatch):
    old, new = (trend(make_pair(seed, 40)["Y"], evidence="off") for seed in (0, 1))
    old.save("out")
    before, replace = contents("out"), os.replace
    for locked in ("summary.csv", "report.html"):

        def failing(source, target, locked=locked):
            if Path(source) == Path("out", locked):
                raise PermissionError(13, "The file is in use", str(source))
            replace(source, target)

        monkeypatch.setattr(os, "replace", failing)
        with pytest.raises((OSError, KalmanbtError)):
            new.save("out")
        assert contents("out") == before


KILLED = """
import os
from kalmanbt.runners import trend

replace = os.replace
def dying(source, target):
    if os.path.basename(target) == "summary.csv" and os.path.dirname(target) == "out":
        os._exit(9)
    replace(source, target)

os.replace = dying
trend("XOM", data="sample", start="2022", evidence="off").save("out")
"""


@pytest.mark.long
def test_a_save_that_was_killed_is_completed_when_it_is_opened():
    trend("KO", data="sample", start="2022", evidence="off").save("out")
    assert subprocess.run([sys.executable, "-c", KILLED]).returncode == 9
    trend("XOM", data="sample", start="2022", evidence="off").save("clean")
    assert open_results("out")[1]["summary"].equals(open_results("clean")[1]["summary"])
    assert contents("out").keys() == contents("clean").keys()
