"""What each command's report says: a module for each, which builds a `Report`."""

from kalmanbt.reports.pages._backtest_page import backtest_report
from kalmanbt.reports.pages._check_page import Leak, LookaheadCheck, Wraparound, check_report
from kalmanbt.reports.pages._evening_page import EveningAnswer, entry_report, evening_report
from kalmanbt.reports.pages._export_page import export_report
from kalmanbt.reports.pages._journal_page import JournalReview, journal_report
from kalmanbt.reports.pages._portfolio_page import Composition, portfolio_report
from kalmanbt.reports.pages._prices_page import prices_report
from kalmanbt.reports.pages._reproduce_page import CHAN_TITLE, ChanExperiment, reproduce_report
from kalmanbt.reports.pages._scan_page import Scan, SpreadWidth, TradedShortlist, scan_report
from kalmanbt.reports.pages._signal_page import LiveBacktest, signal_report
from kalmanbt.reports.pages._sweep_page import Sweep, sweep_report
from kalmanbt.reports.pages._walkforward_page import walkforward_report
