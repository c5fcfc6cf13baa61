"""Load prices from files, Yahoo, pandas or the bundled sample, and line them up by date.

Users reach this package through `kalmanbt.runners.prices`.
"""

from kalmanbt.feeds._calendar import (
    align,
    all_dates,
    by_period,
    calendar_of,
    own_calendars,
    require_distinct,
    symbol_notes,
)
from kalmanbt.feeds._frequency import days_since_start, infer_frequency, instants
from kalmanbt.feeds._last_bar import Timing, bad_ticks, lagging_legs, timing_of
from kalmanbt.feeds._load import (
    Data,
    Loader,
    Progress,
    Source,
    on_clock_of,
    quiet,
    sources_of,
    span,
)
from kalmanbt.feeds._market import Market, day_numbers_of, not_positive, series_notes
from kalmanbt.feeds._price_series import (
    FIELDS,
    REAL_CLOSE,
    PriceSeries,
    named_zone,
    spelling,
    stamp,
)
from kalmanbt.feeds._quality import mismatches
from kalmanbt.feeds._staleness import bars_behind
