"""What each command's report says: a module for each, which builds a `Report`."""

from kalmanbt.reports.pages._backtest_page import backtest_report
from kalmanbt.reports.pages._check_page import Check, Leak, Wraparound, check_report
from kalmanbt.reports.pages._evening_page import Answer, entry_report, evening_report
from kalmanbt.reports.pages._export_page import export_report
from kalmanbt.reports.pages._journal_page import Review, journal_report
from kalmanbt.reports.pages._portfolio_page import Holdings, portfolio_report
from kalmanbt.reports.pages._prices_page import prices_report
from kalmanbt.reports.pages._reproduce_page import CHANS_TITLE, Chan, reproduce_report
from kalmanbt.reports.pages._scan_page import Scan, Traded, Width, scan_report
from kalmanbt.reports.pages._signal_page import Followed, signal_report
from kalmanbt.reports.pages._sweep_page import Sweep, sweep_report
from kalmanbt.reports.pages._walkforward_page import walkforward_report
