"""The pins in constraints.txt, and the oldest releases that pyproject.toml allows."""

import subprocess
import sys
import tomllib
from datetime import date
from importlib import metadata

import openpyxl
import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

from helpers import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
PINS = [
    Requirement(line)
    for line in (ROOT / "constraints.txt").read_text("utf-8").splitlines()
    if line and not line.startswith("#")
]

# Without the limit, a reader that allocates every cell could take all of the machine's memory.
KALMANBT_IN_LIMITED_MEMORY = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (8 << 30, 8 << 30))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
from kalmanbt.runners.cli import main
main()
"""


def test_every_installed_pin_admits_the_oldest_python_that_we_support():
    """Only what is installed at its pinned version can be checked without the network."""
    [floor] = SpecifierSet(PROJECT["requires-python"])
    installed = {canonicalize_name(found.name): found for found in metadata.distributions()}

    pythons_allowed = {}
    for pin in PINS:
        distribution = installed.get(canonicalize_name(pin.name))
        if distribution and distribution.version in pin.specifier:
            pythons_allowed[pin.name] = distribution.metadata.get("Requires-Python", "")

    assert pythons_allowed, "install with -c constraints.txt"
    too_new = {
        name: allowed
        for name, allowed in pythons_allowed.items()
        if floor.version not in SpecifierSet(allowed)
    }
    assert too_new == {}


def test_no_calamine_is_allowed_that_aborts_on_a_far_off_cell():
    requirements = map(Requirement, PROJECT["dependencies"])
    [calamine] = (need for need in requirements if need.name == "python-calamine")
    assert "0.10.0" not in calamine.specifier


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit on memory")
def test_a_workbook_with_a_far_off_cell_is_refused_and_does_not_abort_the_process():
    book = openpyxl.Workbook()
    book.active.append(["Date", "Close"])
    for day in range(1, 31):
        book.active.append([date(2020, 1, day), 100 + day])
    book.active["XFD1048576"] = "a note in the last cell"
    book.save("far.xlsx")

    command = [sys.executable, "-c", KALMANBT_IN_LIMITED_MEMORY, "prices", "far.xlsx"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2, done.stderr
    assert "Error: far.xlsx" in done.stderr
