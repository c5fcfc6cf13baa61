"""The committed experiments in results/, and their index."""

import re
import shutil
from pathlib import Path

import pytest

from helpers import ROOT, cli
from kalmanbt.runners import open_results

RESULTS = ROOT / "results"
INDEX = (RESULTS / "README.md").read_text("utf-8")
FOLDERS = sorted(page.parent for page in RESULTS.glob("*/README.md"))
FIGURE = r"[-+]?\d+\.\d+%?"

for_each_folder = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


@for_each_folder
def test_the_index_lists_an_experiment_with_figures_from_its_page(folder):
    page = (folder / "README.md").read_text("utf-8")
    [entry] = (line for line in INDEX.splitlines() if f"({folder.name}/README.md)" in line)
    assert set(re.findall(FIGURE, entry)) <= set(re.findall(FIGURE, page))


def test_the_index_gives_the_saved_verdicts():
    edges = open_results(RESULTS / "published")[0]["result"]["edges"]
    edges["S&P 500 portfolio"] = open_results(RESULTS / "sp500")[0]["result"]["edge"]
    for title, edge in edges.items():
        [entry] = (line for line in INDEX.splitlines() if line.startswith(f"| [{title}]"))
        assert entry.endswith(f"`{edge['verdict']}` |")


@for_each_folder
def test_an_experiments_page_shows_all_its_charts(folder):
    page = (folder / "README.md").read_text("utf-8")
    assert [chart.name for chart in folder.glob("*.png") if f"({chart.name})" not in page] == []


@pytest.mark.parametrize("name", ["published", "sp500"])
def test_saved_settings_name_the_prices_as_any_clone_finds_them(name):
    settings = (RESULTS / name / "settings.toml").read_text("utf-8")
    folders = re.findall(r'"([^"]*)/[^"/]*"', settings)
    assert set(folders) == {"../../../shared/prices"}


@pytest.mark.long
def test_reproduce_in_a_clone_leaves_the_committed_results_alone():
    for folder in FOLDERS:
        shutil.copytree(folder, Path("results", folder.name))
    shutil.copy(RESULTS / "README.md", "results")
    committed = {path: path.read_bytes() for path in Path("results").rglob("*") if path.is_file()}

    result = cli("reproduce")
    assert result.exit_code == 0, result.stderr
    assert Path("results/summary.md").exists()
    assert [path for path, content in committed.items() if path.read_bytes() != content] == []
