"""What a contributor relies on: adding a filter, the docstrings, and true dependencies."""

import ast
import inspect
import pydoc
import re
import shutil
import subprocess
import sys
import textwrap
import tomllib
from importlib import import_module, metadata
from pathlib import Path

import pytest

import kalmanbt
from helpers import EXAMPLES, ROOT, SOURCE_FOLDERS, copy_package
from kalmanbt import runners
from kalmanbt.indicators import KalmanHedge
from kalmanbt.settings._commands import COMMANDS, options_of

PACKAGES = ("", ".runners", ".indicators", ".strategies", ".filters", ".rules", ".analytics")
PUBLIC = {
    name: getattr(package, name)
    for package in (import_module(f"kalmanbt{name}") for name in PACKAGES)
    for name in package.__all__
    if name != "__version__"
}
GUIDE = (ROOT / "CONTRIBUTING.md").read_text("utf-8")


def python(code, *arguments):
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_with_its_parameters(name):
    item = PUBLIC[name]
    assert item.__doc__
    if hasattr(item, "lines"):
        parameters = set(item.params._getkeys()) - {"method"}
    elif inspect.isfunction(item) or name == "KalmanFilter":
        parameters = set(inspect.signature(item).parameters) - {"options"}
        parameters |= set(options_of(name)) if name in COMMANDS else set()
    else:
        parameters = set()
    assert [each for each in parameters if not re.search(rf"[ *]{each}: ", item.__doc__)] == []
    for member, value in vars(item).items() if inspect.isclass(item) else ():
        if not member.startswith("_") and (
            inspect.isfunction(value) or isinstance(value, property)
        ):
            assert value.__doc__, member


def test_help_lists_the_options_with_their_defaults():
    assert "z_window: Bars in the z-score's window. Default: 126." in pydoc.render_doc(
        runners.compare
    )
    assert "Default: 1e-05." in pydoc.render_doc(KalmanHedge)


@pytest.mark.long
def test_the_examples_in_docstrings_run():
    shutil.copytree(EXAMPLES, "examples")
    shutil.copytree(ROOT / "results/published", "results")
    found = (re.search(r"Example:\n(.*?)(\n\n|$)", item.__doc__, re.S) for item in PUBLIC.values())
    examples = [textwrap.dedent(match[1]) for match in found if match]
    whole = [text for text in examples if not text.startswith(("self.", "cerebro.", "model ="))]
    for text in whole:
        exec(text, dict(PUBLIC))
    assert len(whole) >= 15


@pytest.mark.slow
def test_the_reference_is_built_from_the_docstrings():
    script = ROOT / "scripts/write_reference.py"
    subprocess.run([sys.executable, script, "api"], check=True, capture_output=True)
    pages = "".join(page.read_text("utf-8") for page in Path("api").rglob("*.html"))
    assert [name for name in PUBLIC if f'id="{name}"' not in pages] == []
    assert "<strong>z_window:</strong>" in pages


def test_the_changelog_leads_with_this_version():
    changelog = (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert re.findall(r"(?m)^## (\S+)", changelog)[0] == kalmanbt.__version__


def test_all_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = [*project["dependencies"], *project["optional-dependencies"]["cluster"], "distributed"]
    declared = {re.match(r"[\w-]+", need)[0].replace("-", "_") for need in needs}
    imported = set()
    for path in (p for top in SOURCE_FOLDERS for p in (ROOT / top).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [a.name for a in node.names]
                )
                imported |= {name.partition(".")[0] for name in names}
    homes = metadata.packages_distributions()
    for name in imported - sys.stdlib_module_names - {"kalmanbt"}:
        assert declared & {home.lower().replace("-", "_") for home in homes[name]}, name


WITHOUT_PRIVATE_PARTS = """
import os, sys
os.environ["NUMBA_CACHE_DIR"] = "kernels"
import numba.core.caching, numba.core.cpu
{damage}
from kalmanbt.runners import compare
report = compare(methods="kalman", simulations=19)
print(report.results[0].metrics["total_return"], report.to_dict()["edge"]["total_return"])
"""


@pytest.mark.long
@pytest.mark.parametrize(
    "damage",
    [
        "import numba.core.ccallback; del numba.core.caching.FunctionCache",
        "numba.core.cpu = copy = type(sys)('cpu'); "
        "vars(copy).update(vars(sys.modules['numba.core.cpu'])); del copy.CPUTargetOptions",
    ],
    ids=["cache", "options"],
)
def test_without_numbas_private_parts_its_public_ones_give_the_same_figures(damage):
    report = runners.compare(methods="kalman", simulations=19)
    expected = report.results[0].metrics["total_return"], report.to_dict()["edge"]["total_return"]
    printed = python(WITHOUT_PRIVATE_PARTS.format(damage=damage))
    assert tuple(map(float, printed.split())) == pytest.approx(expected, rel=1e-12)
    assert any(Path("kernels").rglob("*.nbi")) == ("FunctionCache" in damage)


TRY_THE_NEW_FILTER = """
import sys
sys.path.insert(0, "site")
import numpy as np
from kalmanbt.runners import check, compare, portfolio, scan, signal, sweep, walkforward
pair = {"data": "sample", "end": 2016, "train": 200}
one = compare("KO", "PEP", methods="wide", simulations=19, **pair)
many = portfolio(trade="KO,PEP", methods="wide", simulations=19, **pair)
swept = sweep("KO", "PEP", methods="wide", grid="alpha=1e-6,1e-5", evidence="off", **pair)
assert swept.to_dict()["backtrader_agrees"] and swept.tables["runs"]["sharpe"].nunique() == 2
assert np.isclose(one.results[0].metrics["sharpe"], many.results[0].metrics["sharpe"])
assert one.to_dict()["edge"]["p_value"] == many.to_dict()["edge"]["p_value"]
assert check("wide", "KO", "PEP", cuts=2, **pair).passed
assert "--rho has no effect on wide." in signal("KO", "PEP", method="wide", rho=0.5, **pair).notes
walkforward("KO", "PEP", methods="wide", grid="threshold=1,2", lookback=200, **pair).save("walk")
scan(data="sample", end=2016, method="wide", top=2, lags=1)

# Its new option, and its own default for one that it shares.
assert one.results[0].params.items() >= {"alpha": 1e-4, "speeds": 40}.items()
few, kalman = compare("KO", "PEP", methods="wide,kalman", speeds=3, evidence="off", **pair).results
assert (few.params["speeds"], kalman.params["alpha"]) == (3, 1e-5)
assert few.metrics["sharpe"] != one.results[0].metrics["sharpe"]
swept = sweep("KO", "PEP", methods="wide", grid="speeds=3,40", evidence="off", **pair)
sharpes = swept.tables["runs"].sort_values("speeds")["sharpe"]
assert np.allclose(sharpes, [few.metrics["sharpe"], one.results[0].metrics["sharpe"]])
assert "--speeds has no effect on ls." in signal("KO", "PEP", method="ls", speeds=3, **pair).notes

from typer.testing import CliRunner
from kalmanbt.indicators import Hedge
from kalmanbt.runners import run
from kalmanbt.runners.cli import app
from kalmanbt.strategies import PairsStrategy
command = "compare --methods wide --speeds 3 --end 2016 --train 200 --evidence off --json --out o"
assert CliRunner().invoke(app, command).exit_code == 0
assert compare(config="o").results[0].metrics == few.metrics
assert "--speeds must be" in CliRunner().invoke(app, "compare --methods wide --speeds 1").stderr
params = {"hedge": Hedge, "hedge_params": {"method": "wide", "speeds": 3, "train": 200}}
plain = run(PairsStrategy, "KO", "PEP", data="sample", end=2016, params=params, evidence="off")
assert plain.results[0].equity.equals(few.equity)
print(one.results[0].metrics["trades"])
"""


@pytest.mark.long
def test_the_guides_filter_takes_one_file_and_one_entry_and_works_everywhere():
    """Its state has 40 hedge filters, and it has a new option."""
    copy_package("site")
    file, entry = re.findall(r"```python\n(.*?)```", GUIDE, re.S)[:2]
    Path("site/kalmanbt/filters/_wide.py").write_text(file, "utf-8")
    table = Path("site/kalmanbt/settings/_methods.py")
    table.write_text(
        table.read_text("utf-8").replace("_TABLE = (\n", f"_TABLE = (\n{entry}"), "utf-8"
    )
    assert int(python(TRY_THE_NEW_FILTER)) > 5
