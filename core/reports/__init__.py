"""Reports on backtests: terminal tables, charts, HTML pages and result folders."""

from kalmanbt.reports._comparison import BUY_AND_HOLD, FIXED, WALK_FORWARD, Comparison, Evidence
from kalmanbt.reports._format import gain
from kalmanbt.reports._orders import CERTAIN, LEAST_VALUE, ordered_shares, shares_text
from kalmanbt.reports._report import Report
from kalmanbt.reports._surface import Surface
