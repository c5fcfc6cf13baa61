"""The self-contained page, and the Markdown summary."""

import base64
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files

from kalmanbt import __version__
from kalmanbt.reports._content import Content, jsonable
from kalmanbt.reports._format import Table
from kalmanbt.reports.charts._style import encode_png, rasterise


def render_charts(report: Content) -> dict[str, bytes]:
    """Each chart's PNG by name. One is compressed on a second thread while the next is drawn."""
    charts = report._charts
    with ThreadPoolExecutor(1) as pool:
        jobs = {chart.name: pool.submit(encode_png, rasterise(chart.draw())) for chart in charts}
    return {name: job.result() for name, job in jobs.items()}


def page(report: Content, pngs: Mapping[str, bytes]) -> str:
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(
        files("kalmanbt.reports.render").joinpath("page.html").read_text("utf-8")
    )
    images = {name: base64.b64encode(png).decode() for name, png in pngs.items()}
    record = jsonable(vars(report._record))
    return template.render(report=report, images=images, record=record, version=__version__)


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
