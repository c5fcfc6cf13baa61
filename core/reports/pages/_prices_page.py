"""The report of `prices`."""

from collections.abc import Sequence

import pandas as pd

from kalmanbt.feeds import PriceSeries, infer_frequency, series_notes, stamp
from kalmanbt.reports._content import Record, Section
from kalmanbt.reports._format import Table
from kalmanbt.reports._report import Report
from kalmanbt.reports.charts import Canvas, Chart
from kalmanbt.settings import Settings


def _price_chart(legs: Sequence[PriceSeries]) -> Canvas:
    shown = legs[:6]
    more = f" (the first {len(shown)} of {len(legs)})" if len(legs) > len(shown) else ""
    canvas = Canvas(f"Closes{more}", [1.4] * len(shown))
    for at, leg in enumerate(shown):
        canvas.line(at, leg.symbol, leg.bars["close"], f"C{at}", 0.9)
        canvas.label(at, "Close")
    ends = [end.tz_localize(None) for leg in shown for end in leg.bars.index[[0, -1]]]
    return canvas.dated(pd.DatetimeIndex(sorted(ends)))


def _facts(series: PriceSeries) -> dict[str, object]:
    close, frequency = series.bars["close"], infer_frequency(series.bars.index)
    return {
        "symbol": series.symbol,
        "rows": len(close),
        "first_date": stamp(close.index[0]),
        "first_close": close.iloc[0],
        "last_date": stamp(close.index[-1]),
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


def _how_read(source: str, legs: list[PriceSeries]) -> str:
    how = dict(legs[0].how)
    if len({leg.how["columns"] for leg in legs}) > 1:
        how["columns"] += ", and likewise for the other symbols"
    return f"{source}: " + "; ".join(f"{key}: {value}" for key, value in how.items())


def prices_report(legs: list[PriceSeries], settings: Settings) -> Report:
    facts = [_facts(leg) for leg in legs]
    sources = {leg.source: [s for s in legs if s.source == leg.source] for leg in legs}
    summary = pd.DataFrame(facts)
    rows = [
        [f.symbol, f"{f.rows:,}", f.frequency, f.first_date, f.last_date]
        + [f"{close:.8g}" for close in (f.first_close, f.last_close)]
        for f in summary.itertuples()
    ]
    table = Table("", ["Symbol", "Rows", "Bars", "From", "To", "First close", "Last close"], rows)
    chart = Chart("prices", "Closes", _price_chart, legs)
    return Report(
        command="prices",
        title="Prices",
        context=[_how_read(source, own) for source, own in sources.items()],
        notes=[note for notes in summary["warnings"] for note in notes],
        _tables=lambda: {"summary": summary.drop(columns=["read_as", "dropped", "warnings"])},
        prices={leg.symbol: leg.bars for leg in legs},
        _sections=[Section("What was read", tables=[table], charts=[chart], in_terminal=True)],
        _json={"symbols": facts},
        _record=Record(settings=settings.values()),
    )
