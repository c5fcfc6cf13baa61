"""The self-contained page, and the Markdown summary."""

import base64
import hashlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

from kalmanbt import KalmanbtError, __version__
from kalmanbt.reports._content import Content, jsonable
from kalmanbt.reports._format import Table
from kalmanbt.reports.charts import encode_png, rasterise
from kalmanbt.reports.explorer import Buffer, explorer_payload

_SCRIPTS = ("page.js", "surface.js", "panes.js", "explorer.js")


def render_charts(report: Content) -> dict[str, bytes]:
    """Each chart's PNG by name. One is compressed on a second thread while the next is drawn."""
    charts = report._charts
    with ThreadPoolExecutor(1) as pool:
        jobs = {chart.name: pool.submit(encode_png, rasterise(chart.draw())) for chart in charts}
    return {name: job.result() for name, job in jobs.items()}


def _own_file(name: str) -> str:
    return files("kalmanbt.reports.render").joinpath(name).read_text("utf-8")


def _plotly() -> str:
    """From the installed package, which is slow to import and not needed otherwise."""
    package = find_spec("plotly")
    if package is None or package.origin is None:
        raise KalmanbtError("The report needs Plotly. Install it with: pip install plotly")
    return (
        Path(package.origin).with_name("package_data").joinpath("plotly.min.js").read_text("utf-8")
    )


def _interactive(report: Content) -> dict[str, object]:
    """The scripts and their data, if there is anything for them to draw."""
    buffer = Buffer()
    surfaces = {chart.name: chart.cells(buffer) for chart in report._charts if chart.cells}
    explorer = explorer_payload(report._explored, buffer) if report._explored else None
    if not (explorer or surfaces):
        return {}
    scripts = [_plotly(), "\n".join(map(_own_file, _SCRIPTS))]
    # Browsers run these two and no other, whatever else should get into the page.
    digests = (base64.b64encode(hashlib.sha256(text.encode()).digest()) for text in scripts)
    return {
        "scripts": scripts,
        "allowed": " ".join(f"'sha256-{digest.decode()}'" for digest in digests),
        "data": {"explorer": explorer, "surfaces": surfaces},
        "numbers": buffer.text(),
    }


def page(report: Content, pngs: Mapping[str, bytes], *, framed: bool = False) -> str:
    """`framed` is for a page that is shown inside another, as in a notebook."""
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(_own_file("page.html")).render(
        report=report,
        images={name: base64.b64encode(png).decode() for name, png in pngs.items()},
        record=jsonable(vars(report._record)),
        version=__version__,
        framed=framed,
        style=_own_file("page.css"),
        **_interactive(report),
    )


def _markdown_table(table: Table) -> str:
    def line(cells: list[str]) -> str:
        return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"

    rule = ["---", *["---:"] * (len(table.header) - 1)]
    return "\n".join(line(list(row)) for row in (table.header, rule, *table.rows))


def markdown(report: Content) -> str:
    blocks = [f"# {report.title}", *report.context, "\n".join(f"- {s}" for s in report.verdict)]
    for section in report._sections:
        blocks += [f"## {section.title}", *section.text]
        for table in section.tables:
            blocks += [table.title and f"**{table.title}**", _markdown_table(table), table.note]
        blocks += [f"![{chart.caption}]({chart.name}.png)" for chart in section.charts]
    if report.notes:
        blocks += ["## Notes", "\n".join(f"- {note}" for note in report.notes)]
    return "\n\n".join(filter(None, blocks)).replace("<", "&lt;") + "\n"
