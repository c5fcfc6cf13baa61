"""The benchmarks still import, and the speed check judges times rightly. Nothing is timed."""

import math
from importlib import import_module

import pytest

from helpers import ROOT

FOLDERS = [ROOT / "benchmarks", ROOT / "scripts"]
MODULES = [*sorted(path.stem for path in FOLDERS[0].glob("*.py")), "write_results"]


@pytest.fixture(autouse=True)
def importable_scripts(monkeypatch):
    for folder in FOLDERS:
        monkeypatch.syspath_prepend(folder)


@pytest.mark.parametrize("name", MODULES)
def test_a_script_finds_the_private_names_that_it_imports(name):
    if name == "bench_raptorbt":
        pytest.importorskip("raptorbt", reason="only `make bench` installs raptorbt")
    import_module(name)


def test_every_numeric_option_is_timed():
    import_module("bench_axes").assert_every_option_has_values()


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        (0.5, 1.0, []),
        (1.1, 1.0, []),
        (1.0, math.inf, []),
        (1.3, 1.0, ["Slower: scan, at 1.30 times the time"]),
        (math.inf, 1.0, ["Fails in this tree: scan"]),
        (math.inf, math.inf, ["Fails in this tree: scan"]),
    ],
)
def test_the_speed_check_fails_for_work_that_is_clearly_slower_or_broken(ours, theirs, expected):
    check = import_module("check_speed")
    times = {"scan": check.BestTimes(ours, theirs), "trend": check.BestTimes(1.0, 1.0)}
    assert check.faults(times) == expected


def test_the_speed_check_fails_if_the_revision_ran_nothing():
    check = import_module("check_speed")
    [fault] = check.faults({"scan": check.BestTimes(ours=1.0)})
    assert "nothing was compared" in fault
