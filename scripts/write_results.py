"""Regenerate the experiments in results/ from the reference prices in ../shared.

python scripts/write_results.py [published] [sp500] [filters]

The reports are kalmanbt's own. `reproduce` saves all its experiments on one page, which this script
cuts at its headings. The index, results/README.md, is not generated.
"""

import re
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from compare_filters import filters_page

from kalmanbt.runners import portfolio, reproduce

ROOT = Path(__file__).resolve().parents[1]
# Both count from the project's folder, since saved settings keep a path as it was given.
PRICES = Path("../shared/prices")
RESULTS = Path("results")

PAGE = "README.md"
OVERVIEW_FOLDER = "published"
# The folder for each section of `reproduce`, by the start of its charts' names.
FOLDERS = {
    "ewa-ewc-": "ewa-ewc",
    "ko-pep-": "ko-pep",
    "chans-ewc-ewa-": "chan",
    "sp-500-2020-": "trend-sp500-2020",
    "sp-500-2013-2022-": "trend-sp500-2013-2022",
    "bonds-agg-2020-": "trend-bonds-2020",
    "euro-2020-": "trend-euro-2020",
    "commodities-dbc-2020-": "trend-commodities-2020",
    "vix-2020-": "trend-vix-2020",
    "steady-state-": "steady-state",
}
FOOTER = (
    f"[The overview](../{OVERVIEW_FOLDER}/{PAGE}) has the sources, and "
    f"[notes](../{OVERVIEW_FOLDER}/{PAGE}#notes) on the prices and the runs. "
    f"[All experiments](../{PAGE})."
)


def write_page(folder: Path, text: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / PAGE).write_text(text.strip() + "\n", "utf-8", newline="\n")


def published_table(overview: str, title: str) -> str:
    """Find the overview's table of one experiment's published figures and ours, with its note.

    The trend experiments share a table, so for them this is empty.
    """
    table = rf"^\| {re.escape(title)} \|.*\n\| --- .*\n(?:\|.*\n)+"
    note = r"(?:\n[^|#].*\n)?"
    found = re.search(table + note, overview, re.MULTILINE)
    return found[0].strip() if found else ""


def move_to_own_folder(section: str, charts: list[str], overview: str) -> str:
    """Give one section of the report a page and its charts, and return a link to that page."""
    [prefix] = (prefix for prefix in FOLDERS if charts[0].startswith(prefix))
    folder = RESULTS / FOLDERS[prefix]

    heading, _, body = section.partition("\n")
    title = heading.removeprefix("## ")
    body = body.strip().replace(f"]({prefix}", "](")
    blocks = [f"# {title}", published_table(overview, title), body, FOOTER]
    write_page(folder, "\n\n".join(filter(None, blocks)))

    for chart in charts:
        (RESULTS / OVERVIEW_FOLDER / chart).rename(folder / chart.removeprefix(prefix))
    return f"[{title}](../{folder.name}/{PAGE})"


def write_published() -> None:
    """Run the published experiments. Each gets a folder, and what they share is the overview."""
    folder = RESULTS / OVERVIEW_FOLDER
    files = [PRICES / name for name in ("book_pairs.csv", "trend_2020.csv", "chan.csv")]
    reproduce(data=files).save(folder)

    summary = folder / "summary.md"
    opening, overview, *sections = re.split(r"(?m)^(?=## )", summary.read_text("utf-8"))
    summary.unlink()

    links = []
    shared_sections = []
    for section in sections:
        charts = re.findall(r"\]\((\S+\.png)\)", section)
        if charts:
            links.append(move_to_own_folder(section, charts, overview))
        else:
            shared_sections.append(section)

    contents = "## In detail\n\n" + "".join(f"- {link}\n" for link in links) + "\n"
    write_page(folder, "".join([opening, overview, contents, *shared_sections]))


def write_sp500() -> None:
    """Run the portfolio of pairs of S&P 500 stocks."""
    report = portfolio(
        data=[PRICES / "sp500.csv.gz"],
        methods="rolling-ls,kalman,kalman-momentum,kalman-auto",
        top=20,
        lags=1,
        members=PRICES / "sp500_members.csv",
    )
    folder = RESULTS / "sp500"
    report.save(folder, table_format="parquet")
    (folder / "summary.md").rename(folder / PAGE)


def write_filters() -> None:
    write_page(RESULTS / "filters", filters_page(PRICES))


WRITERS = {"published": write_published, "sp500": write_sp500, "filters": write_filters}


def main(names: list[str]) -> None:
    if not set(names) <= WRITERS.keys():
        sys.exit(f"Name any of: {', '.join(WRITERS)}.")
    if not (ROOT / PRICES).is_dir():
        sys.exit(f"The reference prices in {PRICES} are absent. See CONTRIBUTING.md.")

    # The work is done in a scratch copy of the layout. A run that fails then changes nothing, and
    # the saved settings say ../shared even where that is a link to another place.
    with tempfile.TemporaryDirectory() as scratch:
        project = Path(scratch, "project")
        project.mkdir()
        with chdir(project):
            shutil.copytree(ROOT / PRICES, PRICES)
            for name in names:
                print(f"Running {name}", flush=True)
                WRITERS[name]()
            shutil.copytree(RESULTS, ROOT / RESULTS, dirs_exist_ok=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(WRITERS))
