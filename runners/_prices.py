"""`prices`: what was read, and how."""

from functools import partial
from typing import Any

import pandas as pd

from kalmanbt.feeds._frequency import infer_frequency
from kalmanbt.feeds._load import Progress
from kalmanbt.feeds._market import series_notes
from kalmanbt.feeds._series import PriceSeries, stamp
from kalmanbt.reports._content import Chart, Record, Section
from kalmanbt.reports._format import Table
from kalmanbt.reports._report import Report
from kalmanbt.reports.charts._backtest import price_chart
from kalmanbt.runners import _setup


def _facts(series: PriceSeries) -> dict[str, Any]:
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


def prices(
    *symbols: Any, data: Any = None, progress: Progress | None = None, **options: Any
) -> Report:
    """Read files, symbols or pandas objects. `.prices` maps each symbol to its adjusted bars."""
    options = _setup.accept(options)
    legs = _setup.load(symbols, data, options, progress)
    facts = [_facts(leg) for leg in legs]
    sources = {leg.source: [s for s in legs if s.source == leg.source] for leg in legs}
    rows = [
        [f["symbol"], f"{f['rows']:,}", f["frequency"], f["first_date"], f["last_date"]]
        + [f"{f[end]:.8g}" for end in ("first_close", "last_close")]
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
        _record=Record(settings=options, data=[]),
    )
