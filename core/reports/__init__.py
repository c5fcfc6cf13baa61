"""Reports on backtests: terminal tables, charts, HTML pages and result folders."""

from kalmanbt.reports._comparison import BUY_AND_HOLD, FIXED, WALK_FORWARD, Comparison, Evidence
from kalmanbt.reports._format import signed_percent
from kalmanbt.reports._orders import MARKET_ORDER_KINDS, MIN_ORDER_VALUE, shares_text, wanted_shares
from kalmanbt.reports._report import Report
from kalmanbt.reports._surface import Surface
