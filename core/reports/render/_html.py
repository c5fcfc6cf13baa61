"""A report as one self-contained HTML page, and as a Markdown summary."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

from kalmanbt import KalmanbtError, __version__
from kalmanbt.reports._content import Content, to_json_types
from kalmanbt.reports._format import Table
from kalmanbt.reports.charts import encode_png, rasterise
from kalmanbt.reports.explorer import ArrayBuffer, explorer_payload

# These are joined into one script in this order, and so share one scope.
_SCRIPTS = ("page.js", "surface.js", "panes.js", "explorer.js")


def render_charts(report: Content) -> dict[str, bytes]:
    """Draw every chart of a report, and return the PNGs by name.

    Each is compressed on a second thread while the next is drawn.
    """
    charts = report._charts
    with ThreadPoolExecutor(1) as pool:
        jobs = {chart.name: pool.submit(encode_png, rasterise(chart.draw())) for chart in charts}
    return {name: job.result() for name, job in jobs.items()}


def _read_asset(name: str) -> str:
    return files("kalmanbt.reports.render").joinpath(name).read_text("utf-8")


def _read_plotly_script() -> str:
    """Read plotly.min.js from the installed package without importing it, which would be slow."""
    package = find_spec("plotly")
    if package is None or package.origin is None:
        raise KalmanbtError("The report needs Plotly. Install it with: pip install plotly")
    script = Path(package.origin).parent / "package_data" / "plotly.min.js"
    return script.read_text("utf-8")


def _policy_hash(script: str) -> str:
    """Hash a script in the form by which a content security policy allows it to run."""
    digest = hashlib.sha256(script.encode()).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"


def _script_variables(report: Content) -> dict[str, object]:
    """Return the HTML template's variables for the interactive charts: their scripts and data.

    The result is empty if the report has no interactive chart.
    """
    buffer = ArrayBuffer()
    surfaces = {chart.name: chart.cells(buffer) for chart in report._charts if chart.cells}
    explorer = explorer_payload(report._explored, buffer) if report._explored else None
    if not (explorer or surfaces):
        return {}

    scripts = [_read_plotly_script(), "\n".join(map(_read_asset, _SCRIPTS))]
    return {
        "scripts": scripts,
        # Browsers run these two and no other, whatever else should get into the page.
        "script_hashes": " ".join(map(_policy_hash, scripts)),
        "data": {"explorer": explorer, "surfaces": surfaces},
        "packed_arrays": buffer.to_base64(),
    }


def page(report: Content, pngs: Mapping[str, bytes], *, framed: bool = False) -> str:
    """Render a report as one HTML page that holds its charts, scripts and data.

    `pngs` has each chart by name. `framed` is for a page shown inside another, as in a notebook.
    """
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(_read_asset("page.html")).render(
        report=report,
        images={name: base64.b64encode(png).decode() for name, png in pngs.items()},
        record=to_json_types(vars(report._record)),
        version=__version__,
        framed=framed,
        style=_read_asset("page.css"),
        **_script_variables(report),
    )


def _markdown_row(cells: Sequence[str]) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _markdown_table(table: Table) -> str:
    """Write a table's header and rows in Markdown, with all but the first column aligned right."""
    alignments = ["---", *["---:"] * (len(table.header) - 1)]
    return "\n".join(_markdown_row(row) for row in (table.header, alignments, *table.rows))


def _markdown_list(items: Sequence[str]) -> str:
    return "\n".join(f"- {item}" for item in items)


def markdown_summary(report: Content) -> str:
    """Render a report as Markdown, whose charts are links to the PNG files saved beside it."""
    blocks = [f"# {report.title}", *report.context, _markdown_list(report.verdict)]
    for section in report._sections:
        blocks += [f"## {section.title}", *section.text]
        for table in section.tables:
            if table.title:
                blocks.append(f"**{table.title}**")
            blocks += [_markdown_table(table), table.note]
        blocks += [f"![{chart.caption}]({chart.name}.png)" for chart in section.charts]
    if report.notes:
        blocks += ["## Notes", _markdown_list(report.notes)]

    text = "\n\n".join(filter(None, blocks))
    return text.replace("<", "&lt;") + "\n"  # Users' names must not become HTML.
