"""Load prices from files, Yahoo, pandas or the bundled sample, and line them up by date.

Users reach this package through `kalmanbt.runners.prices`.
"""

from kalmanbt.feeds._calendar import (
    align,
    align_own_calendars,
    portfolio_market,
    portfolio_price_notes,
    relabel_by_period,
    require_distinct,
    union_calendar,
)
from kalmanbt.feeds._frequency import days_since_start, infer_frequency, to_datetime64
from kalmanbt.feeds._last_bar import (
    LastBarTiming,
    bad_tick_warnings,
    check_last_bar_timing,
    lagging_legs_warning,
)
from kalmanbt.feeds._load import (
    Data,
    Loader,
    Progress,
    Source,
    list_sources,
    match_timezone,
    no_progress,
    parse_date_span,
)
from kalmanbt.feeds._market import Market, not_positive_error, series_notes, to_day_numbers
from kalmanbt.feeds._price_series import (
    FIELDS,
    REAL_CLOSE,
    PriceSeries,
    format_moment,
    normalise_symbol,
    parse_timezone,
)
from kalmanbt.feeds._quality import mismatch_warnings
from kalmanbt.feeds._staleness import bars_behind
