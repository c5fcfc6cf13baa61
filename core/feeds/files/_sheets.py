"""Read workbooks, and find which of their sheets hold prices."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import pyarrow.compute as pc

from kalmanbt import InputError, join_names
from kalmanbt.feeds.files._table import NoTableError, Table, sheet_table
from kalmanbt.feeds.files._vocabulary import classify_header
from kalmanbt.settings import ReaderSettings

OLD_EXCEL = b"\xd0\xcf\x11\xe0"  # The bytes that an .xls file starts with.
# A sheet's rows of typed cells.
Cells = Sequence[Sequence[object]]


@contextmanager
def sheet_in_errors(title: str | None) -> Iterator[None]:
    """Put a sheet's title, if there is one, before any InputError raised inside the block."""
    try:
        yield
    except InputError as error:
        if title is None:
            raise
        raise type(error)(f"sheet {title!r}: {error}") from None


def _select_sheets(titles: list[str], sheet: str | None) -> list[str]:
    """Return the titles to read: the one that --sheet names, which must exist, or else all."""
    if sheet is not None and sheet not in titles:
        raise InputError(f"it has no sheet {sheet!r}, only {join_names(titles)}.")
    return [sheet] if sheet else titles


def _read_with_xlrd(content: bytes, sheet: str | None) -> dict[str, Cells]:
    """Read the cells of an .xls workbook with xlrd, by sheet title. An error's cell is empty."""
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: xlrd.sheet.Cell) -> object:
        """Convert a cell to a Python value. xlrd holds dates and times as numbers."""
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return ""
        if cell.ctype != xlrd.XL_CELL_DATE:
            return cell.value
        moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        return moment.time() if cell.value < 1 else moment  # Under a day is a time of day.

    return {
        title: [[value(cell) for cell in row] for row in book.sheet_by_name(title).get_rows()]
        for title in _select_sheets(book.sheet_names(), sheet)
    }


def sheet_cells(content: bytes, sheet: str | None) -> dict[str, Cells]:
    """Read the cells of a workbook by sheet title: those of `sheet`, or of all if that is None."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        return {
            title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in _select_sheets(book.sheet_names, sheet)
        }
    except CalamineError as error:
        damaged = InputError(f"the workbook is damaged or locked ({error}). Save it again.")

    if not content.startswith(OLD_EXCEL):
        raise damaged
    try:  # Calamine is stricter about an old workbook's directory than Excel is.
        return _read_with_xlrd(content, sheet)
    except InputError:
        raise
    except Exception:  # Damage surfaces in xlrd as whatever error it happens to cause.
        raise damaged from None


def _is_cover(table: Table, most_dates: int) -> bool:
    """Whether a workbook's sheet is a cover or contents page, and not a table of prices.

    Such a sheet has one date, or a few under a header such as "Last updated". `most_dates` is the
    largest number of dates on any sheet, to compare with.
    """
    dates = _count_distinct_dates(table)
    column = table.date_column
    headers = table.above[-1] if table.above else []
    header = headers[column] if len(headers) > column else ""
    if column > 0 and header and classify_header(header).role != "date":
        return 3 * dates <= most_dates
    return dates == 1 and most_dates > 2


def _count_distinct_dates(table: Table) -> int:
    return int(pc.count_distinct(table.columns[table.date_column]).as_py())


def price_sheets(content: bytes, reading: ReaderSettings) -> dict[str, Table]:
    """Find the table in each sheet of a workbook that holds prices, and return them by title."""
    tables = {}
    for title, rows in sheet_cells(content, reading.sheet).items():
        try:
            with sheet_in_errors(title):
                tables[title] = replace(sheet_table(rows, reading), read_as={"sheet": title})
        except NoTableError:
            if reading.sheet:
                raise

    most_dates = max(map(_count_distinct_dates, tables.values()), default=0)
    covers = [title for title, table in tables.items() if _is_cover(table, most_dates)]
    notes = tuple(
        f"sheet {title!r} has too few dates to hold prices; --sheet reads it." for title in covers
    )
    return {
        title: replace(table, notes=table.notes + notes)
        for title, table in tables.items()
        if title not in covers
    }
