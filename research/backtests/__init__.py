"""`Backtest`, which every command runs, and how one is built from the methods that a user names."""

from kalmanbt.research.backtests._backtest import Backtest, Measure, ScriptedBacktest
from kalmanbt.research.backtests._open_ended import open_ended_books
from kalmanbt.research.backtests._repeatability import (
    ENGINES_DISAGREE,
    UNREPEATABLE,
    disagreement_reason,
    engines_agree,
    is_compiled,
    repeats_itself,
    speed_notes,
    stop_compiling,
    unrepeatable_note,
    verify_and_time,
)
from kalmanbt.research.backtests._resolve import (
    build_backtests,
    default_method,
    load_legs,
    market_and_backtests,
    market_for,
    method_specs,
    option_notes,
    strategy_backtest,
    trend_backtests,
)
from kalmanbt.research.backtests._sleeve_backtests import PortfolioBacktest, SleeveBacktest
from kalmanbt.research.backtests._user_strategy import is_strategy
