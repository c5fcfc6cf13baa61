"""How a filter's outputs become a signal: the spread, its z-score, and the trading rules.

The entry rule and the crossover are in `_signals.py`. The strategies and the compiled engine call
the same steps.
"""

from kalmanbt.rules._signals import (
    BuiltInRule,
    PrecomputedRule,
    RunningRule,
    ThresholdRuleWithStops,
    rule_step,
    sleeve_equity,
)
from kalmanbt.rules._spread import gap, leg_weights, spread
from kalmanbt.rules._styles import (
    LOG_SPREAD,
    PRICE_GAP,
    STYLES,
    Reader,
    Style,
    names_per_hedge,
    ratio_names,
    reader_step,
)
from kalmanbt.rules._trading_rule import TradingRule
from kalmanbt.rules._user_rules import RULE_ROLE, Rule, custom_signals
from kalmanbt.rules._zscore import RawScore, RollingScore, ScoreStream, score_step

__all__ = ["Rule"]
