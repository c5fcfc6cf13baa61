"""Terminal tables, charts, HTML and result folders."""

from kalmanbt.reports._comparison import (
    BUY_AND_HOLD,
    FIXED,
    WALK_FORWARD,
    Comparison,
    Evidence,
    Outcome,
)
from kalmanbt.reports._format import gain
from kalmanbt.reports._report import Report
from kalmanbt.reports._surface import Surface
from kalmanbt.reports.pages import (
    Chan,
    Check,
    Choices,
    Followed,
    Holdings,
    Scan,
    Sweep,
    Traded,
    Width,
    Wraparound,
    backtest_report,
    check_report,
    portfolio_report,
    prices_report,
    reproduce_report,
    scan_report,
    signal_report,
    sweep_report,
    walkforward_report,
)
from kalmanbt.reports.render import open_results, require_usable
