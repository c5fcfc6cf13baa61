"""Plain text within 80 columns. No markup is interpreted, so users' names stay text."""

from typing import TYPE_CHECKING

from kalmanbt.reports._format import Table
from kalmanbt.text import WIDTH, printable, wrapped

if TYPE_CHECKING:
    from kalmanbt.reports._content import Content

_WIDEST_CELL = 32


def _table_text(table: Table) -> str:
    from rich.cells import cell_len, set_cell_size

    def clipped(cell: str) -> str:
        cell = printable(cell)
        fits = cell_len(cell) <= _WIDEST_CELL
        return cell if fits else set_cell_size(cell, _WIDEST_CELL - 3) + "..."

    rows = [[clipped(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    # Columns that do not fit go on below, with the first repeated.
    panels: list[list[int]] = [[0]]
    for column in range(1, len(widths)):
        if sum(widths[c] + 2 for c in panels[-1]) + widths[column] > WIDTH:
            panels.append([0])
        panels[-1].append(column)

    def line(row: list[str], panel: list[int]) -> str:
        gaps = {c: " " * (widths[c] - cell_len(row[c])) for c in panel}
        return "  ".join(gaps[c] + row[c] if c else row[c] + gaps[c] for c in panel).rstrip()

    rows.insert(1, ["-" * width for width in widths])
    body = "\n\n".join("\n".join(line(row, panel) for row in rows) for panel in panels)
    return "\n".join(filter(None, [wrapped(table.title), body, wrapped(table.note)]))


def terminal_text(report: "Content") -> str:
    blocks = ["\n".join(map(wrapped, [report.title, *report.context]))]
    tables = [table for s in report._sections if s.in_terminal for table in s.tables]
    blocks += [*map(_table_text, tables), *map(wrapped, report.verdict[:1])]
    blocks += [_table_text(report._findings)] if report._findings else []
    blocks += ["\n".join(wrapped(warning, "* ") for warning in report.verdict[1:])]
    return "\n\n".join(filter(None, blocks))
