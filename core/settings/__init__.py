"""Every option, declared once as a field of a frozen group. Imports no NumPy."""

from kalmanbt.settings._commands import (
    ACCOUNT,
    COMMANDS,
    OPTIONS,
    PAIR_RULE,
    PAIRS,
    SELECTION,
    STRATEGY,
    TREND,
    Settings,
    checked,
    options_of,
)
from kalmanbt.settings._groups import (
    BPS,
    BUILT_IN_RULES,
    AccountSettings,
    DataSettings,
    EvidenceSettings,
    HedgeSettings,
    JobSettings,
    OutputSettings,
    OwnTerms,
    Reading,
    RuleSettings,
    SearchSettings,
    StrategySettings,
    TrendSettings,
)
from kalmanbt.settings._option import flag
from kalmanbt.settings._toml import NAME, Arguments
