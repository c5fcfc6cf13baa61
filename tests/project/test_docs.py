"""The docs' commands, code, links and figures."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from helpers import EXAMPLES, ROOT, cli
from kalmanbt.runners import open_results
from kalmanbt.settings._commands import OPTIONS
from kalmanbt.settings._option import flag

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
RESULT_PAGES = [ROOT / "results/README.md", *sorted(ROOT.glob("results/*/README.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


# A command that needs the network or the reader's own files says so in a comment.
COMMANDS = {
    " ".join(shlex.split(line, comments=True)[1:])
    for page in PAGES
    if page != TUTORIAL
    for block in blocks(page, "sh")
    for line in block.splitlines()
    if line.startswith("kalmanbt ") and "# needs" not in line
}


@pytest.mark.parametrize("command", sorted(COMMANDS))
@pytest.mark.long_after(1)
def test_offline_commands_run(command):
    shutil.copytree(EXAMPLES, "examples")
    result = cli(*command.split())
    assert result.exit_code == 0, result.stderr
    assert max(map(len, result.stdout.splitlines())) <= 80 or "--json" in command


@pytest.mark.skipif(not shutil.which("gunzip"), reason="needs a POSIX shell's tools")
def test_the_tutorials_commands_print_what_it_shows():
    shutil.copytree(ROOT / "core/feeds/sample", "core/feeds/sample")
    printed, shown = "", 0
    for language, block in re.findall(
        r"```(\w+)\n(.*?)```", TUTORIAL.read_text("utf-8"), re.DOTALL
    ):
        if language == "text":
            assert " ".join(block.split()) in " ".join(printed.split())
            shown += 1
            continue
        for line in block.replace("\\\n", "").splitlines():
            if line.startswith("kalmanbt "):
                result = cli(*shlex.split(line)[1:])
                assert result.exit_code == 0, result.stderr
                printed = result.stdout
            else:
                subprocess.run(line, shell=True, check=True)
    assert shown == 4 and Path("day1/orders.csv").exists()


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p != PAGES[1]], ids=lambda p: p.name
)
@pytest.mark.long
def test_python_examples_run(page):
    shutil.copytree(EXAMPLES, "examples")
    names = {"__name__": __name__}
    exec("\n".join(blocks(page, "python")), names)
    assert len(names) > 2


@pytest.mark.parametrize("page", PAGES + RESULT_PAGES, ids=lambda p: p.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


def test_every_option_is_documented():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in OPTIONS if not re.search(rf"`{flag(name)}[` ]", text)] == []


def test_the_readmes_table_is_the_committed_result():
    summary = open_results(ROOT / "results/published")[1]["summary"]
    for run in summary[summary["experiment"] == "EWA/EWC"].itertuples():
        row = f"| {run.method} | {run.book} | {run.spread_return:.2f} |"
        row = "| kalman-auto (ours) | | |" if run.method == "kalman-auto" else row
        row += f" {run.total_return:+.1%} |"
        row += f" {run.costly_return:+.1%} | {run.late_return:+.1%} | {run.tradable_return:+.1%} |"
        assert row in Path(PAGES[0]).read_text("utf-8")


def test_the_readmes_portfolio_is_the_committed_result():
    result = open_results(ROOT / "results/sp500")[0]["result"]
    text = " ".join(PAGES[0].read_text("utf-8").split())
    for name in ("total_return", "tradable_return"):
        assert (
            "{:+.1%}, {:+.1%}, {:+.1%} and {:+.1%}".format(*(run[name] for run in result["runs"]))
            in text
        )
    assert f"`{result['edge']['verdict']}`. {result['unpriced_members']} of" in text


def test_the_readmes_comparison_of_filters_is_the_committed_result():
    table = re.search(r"`kalman-auto` \|\n.*\n((?:\|.*\n)+)", PAGES[0].read_text("utf-8"))[1]
    page = (ROOT / "results/filters/README.md").read_text("utf-8")
    results = re.sub(r" ± [\d.]+", "", page)
    for row in table.splitlines():
        assert row.split("|", 2)[2] in results


def test_the_readme_shows_lines_that_the_demo_prints():
    demo = re.search(r"demo:.*\n.*kalmanbt (.*)", (ROOT / "Makefile").read_text())[1]
    printed = cli(*demo.split(), "--no-report").stdout.splitlines()
    [shown] = blocks(PAGES[0], "text")
    assert [line for line in shown.splitlines() if line not in printed] == []
