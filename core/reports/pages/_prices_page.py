"""The report of `prices`."""

from functools import partial
from typing import TypedDict

import pandas as pd

from kalmanbt.feeds import PriceSeries, infer_frequency, series_notes, stamp
from kalmanbt.reports._content import Chart, Record, Section
from kalmanbt.reports._format import Table
from kalmanbt.reports._report import Report
from kalmanbt.reports.charts import price_chart
from kalmanbt.settings import Settings


class _Facts(TypedDict):
    symbol: str
    rows: int
    first_date: str
    first_close: float
    last_date: str
    last_close: float
    frequency: str
    bars_a_year: float
    currency: str | None
    closes_at_utc_hour: float | None
    source: str
    read_as: dict[str, str]
    dropped: dict[str, int]
    warnings: list[str]


def _facts(series: PriceSeries) -> _Facts:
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
    rows = [
        [f["symbol"], f"{f['rows']:,}", f["frequency"], f["first_date"], f["last_date"]]
        + [f"{close:.8g}" for close in (f["first_close"], f["last_close"])]
        for f in facts
    ]
    table = Table("", ["Symbol", "Rows", "Bars", "From", "To", "First close", "Last close"], rows)
    chart = Chart(
        "prices", "Closes", partial(price_chart, {s.symbol: s.bars["close"] for s in legs})
    )
    return Report(
        command="prices",
        title="Prices",
        context=[_how_read(source, own) for source, own in sources.items()],
        notes=[note for f in facts for note in f["warnings"]],
        _tables=lambda: {
            "summary": pd.DataFrame(facts).drop(columns=["read_as", "dropped", "warnings"])
        },
        prices={leg.symbol: leg.bars for leg in legs},
        _sections=[Section("What was read", tables=[table], charts=[chart], in_terminal=True)],
        _json={"symbols": facts},
        _record=Record(settings=settings.values()),
    )
