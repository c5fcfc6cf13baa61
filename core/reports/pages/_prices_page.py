"""The report of `prices`: what was read for each symbol, and how."""

from collections.abc import Sequence

import pandas as pd

from kalmanbt.feeds import PriceSeries, format_moment, infer_frequency, series_notes
from kalmanbt.reports._content import Record, Section
from kalmanbt.reports._format import Table
from kalmanbt.reports._report import Report
from kalmanbt.reports.charts import Canvas, Chart
from kalmanbt.settings import Settings

_MAX_SYMBOLS_DRAWN = 6


def _draw_prices(legs: Sequence[PriceSeries]) -> Canvas:
    """Draw the closes of the first few symbols, each in a panel of its own."""
    drawn = legs[:_MAX_SYMBOLS_DRAWN]
    title = "Closes"
    if len(drawn) < len(legs):
        title += f" (the first {len(drawn)} of {len(legs)} symbols)"

    canvas = Canvas(title, [1.4] * len(drawn))
    for panel, leg in enumerate(drawn):
        canvas.line(panel, leg.symbol, leg.bars["close"], f"C{panel}", 0.9)
        canvas.label(panel, "Close")
    ends = [end.tz_localize(None) for leg in drawn for end in leg.bars.index[[0, -1]]]
    return canvas.with_date_axis(pd.DatetimeIndex(sorted(ends)))


def _series_json(series: PriceSeries) -> dict[str, object]:
    """Describe one symbol's prices for `--json`: their span, their source and any warnings."""
    close = series.bars["close"]
    frequency = infer_frequency(series.bars.index)
    return {
        "symbol": series.symbol,
        "rows": len(close),
        "first_date": format_moment(close.index[0]),
        "first_close": close.iloc[0],
        "last_date": format_moment(close.index[-1]),
        "last_close": close.iloc[-1],
        "frequency": frequency.name,
        "bars_a_year": frequency.bars_a_year,
        "currency": series.currency,
        "closes_at_utc_hour": series.closes_at,
        "source": series.source,
        "read_as": series.how,
        "dropped": series.dropped,
        "warnings": series_notes(series, frequency),
    }


def _describe_source(source: str, legs: list[PriceSeries]) -> str:
    """Say how a source of prices was read, going by the first of the symbols that came from it."""
    reading = dict(legs[0].how)
    if len({leg.how["columns"] for leg in legs}) > 1:
        reading["columns"] += ", and likewise for the other symbols"
    return f"{source}: " + "; ".join(f"{key}: {value}" for key, value in reading.items())


def _summary_table(summary: pd.DataFrame) -> Table:
    """Tabulate each symbol's length, frequency, and first and last bars."""
    header = ["Symbol", "Rows", "Frequency", "From", "To", "First close", "Last close"]
    rows = [
        [
            series.symbol,
            f"{series.rows:,}",
            series.frequency,
            series.first_date,
            series.last_date,
            f"{series.first_close:.8g}",
            f"{series.last_close:.8g}",
        ]
        for series in summary.itertuples()
    ]
    return Table("", header, rows)


def prices_report(legs: list[PriceSeries], settings: Settings) -> Report:
    """Make the report of `prices`, by which a user checks that their prices were read rightly."""
    descriptions = [_series_json(leg) for leg in legs]
    summary = pd.DataFrame(descriptions)
    legs_by_source: dict[str, list[PriceSeries]] = {}
    for leg in legs:
        legs_by_source.setdefault(leg.source, []).append(leg)

    table = _summary_table(summary)
    chart = Chart("prices", "Each symbol's closing prices.", _draw_prices, legs)
    return Report(
        command="prices",
        title="Prices",
        context=[_describe_source(source, group) for source, group in legs_by_source.items()],
        notes=[note for notes in summary["warnings"] for note in notes],
        _tables=lambda: {"summary": summary.drop(columns=["read_as", "dropped", "warnings"])},
        prices={leg.symbol: leg.bars for leg in legs},
        _sections=[Section("What was read", tables=[table], charts=[chart], in_terminal=True)],
        _json={"symbols": descriptions},
        _record=Record(settings=settings.values()),
    )
