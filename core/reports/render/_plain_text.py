"""A report as plain text within 80 columns. No markup is interpreted, so users' names stay text."""

from typing import TYPE_CHECKING

from kalmanbt.reports._format import Table
from kalmanbt.text import WIDTH, escape_unprintable, wrap_text

if TYPE_CHECKING:
    from kalmanbt.reports._content import Content

_MAX_CELL_WIDTH = 32
_COLUMN_GAP = "  "


def _column_groups(widths: list[int]) -> list[list[int]]:
    """Split a table's columns into groups that each fit the terminal. Each repeats column 0."""
    groups = [[0]]
    for column in range(1, len(widths)):
        used = sum(widths[earlier] + len(_COLUMN_GAP) for earlier in groups[-1])
        if used + widths[column] > WIDTH:
            groups.append([0])
        groups[-1].append(column)
    return groups


def _table_text(table: Table) -> str:
    """Lay a table out as text, between its title and note. Columns that do not fit go on below."""
    # These measure in terminal cells, of which some characters take two.
    from rich.cells import cell_len, set_cell_size

    def clip(cell: str) -> str:
        cell = escape_unprintable(cell)
        if cell_len(cell) <= _MAX_CELL_WIDTH:
            return cell
        return set_cell_size(cell, _MAX_CELL_WIDTH - 3) + "..."

    rows = [[clip(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])

    def line(row: list[str], columns: list[int]) -> str:
        """Join some of a row's cells, with its label aligned left and the others right."""
        cells = []
        for column in columns:
            padding = " " * (widths[column] - cell_len(row[column]))
            cells.append(row[column] + padding if column == 0 else padding + row[column])
        return _COLUMN_GAP.join(cells).rstrip()

    blocks = ["\n".join(line(row, columns) for row in rows) for columns in _column_groups(widths)]
    parts = [wrap_text(table.title), "\n\n".join(blocks), wrap_text(table.note)]
    return "\n".join(filter(None, parts))


def terminal_text(report: "Content") -> str:
    """Lay a report out for a terminal: its heading, main tables, verdict and warnings."""
    blocks = ["\n".join(map(wrap_text, [report.title, *report.context]))]
    for section in report._sections:
        if section.in_terminal:
            blocks += map(_table_text, section.tables)

    if report.verdict:
        blocks.append(wrap_text(report.verdict[0]))
    if report._findings:
        blocks.append(_table_text(report._findings))
    blocks.append("\n".join(wrap_text(warning, "* ") for warning in report.verdict[1:]))
    return "\n\n".join(filter(None, blocks))
