"""From the methods that a user names to something that either engine can run."""

from kalmanbt.runners.backtests._backtest import Recipe, SleeveRecipe, follow_script, session_of
from kalmanbt.runners.backtests._rehearsal import (
    engines_agree,
    is_compiled,
    rehearse,
    speed_notes,
    stop_compiling,
    unrepeatable_note,
)
from kalmanbt.runners.backtests._resolve import (
    default_method,
    market_and_recipes,
    market_for,
    recipes_of,
    specs_of,
    strategy_recipe,
    unused_notes,
)
