"""The one way to run a backtest, and the way to it from the methods that a user names."""

from kalmanbt.research.backtests._backtest import Backtest, Measure, ScriptedBacktest
from kalmanbt.research.backtests._open_ended import open_ended_books
from kalmanbt.research.backtests._repeatability import (
    ENGINES_DISAGREE,
    UNREPEATABLE,
    doubt_about,
    engines_agree,
    is_compiled,
    rehearse,
    repeats_itself,
    speed_notes,
    stop_compiling,
    unrepeatable_note,
)
from kalmanbt.research.backtests._resolve import (
    backtests_of,
    default_method,
    legs_of,
    market_and_backtests,
    market_for,
    option_notes,
    specs_of,
    strategy_backtest,
    trend_backtests,
)
from kalmanbt.research.backtests._sleeve_backtests import PortfolioBacktest, SleeveBacktest
from kalmanbt.research.backtests._user_strategy import is_strategy
