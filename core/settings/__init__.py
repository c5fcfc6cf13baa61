"""Every option, declared once as a field of a frozen group. Imports no NumPy."""

from kalmanbt.settings._commands import (
    ACCOUNT,
    COMMANDS,
    FOR_METHODS,
    FOR_SOURCES,
    JOB,
    JOURNAL,
    OPTIONS,
    PAIR_RULE,
    PAIRS,
    SELECTION,
    SIZING,
    TREND,
    Settings,
    check_option,
    options_of,
)
from kalmanbt.settings._groups import (
    BACKTRADER,
    BPS,
    BUILT_IN_RULES,
    COMPILED,
    Z_THRESHOLD,
    AccountSettings,
    DataSettings,
    EvidenceSettings,
    JobSettings,
    OutputSettings,
    OwnTerms,
    RateHistory,
    ReaderSettings,
    RuleSettings,
    SearchSettings,
    StrategySettings,
)
from kalmanbt.settings._help import ARGUMENTS, add_args_to_docstring, option_help
from kalmanbt.settings._methods import (
    BANK_START,
    BOOK_METHODS,
    HEDGE_METHODS,
    SELF_TUNING,
    TREND_METHODS,
    HedgeSettings,
    TrendSettings,
)
from kalmanbt.settings._option import flag
from kalmanbt.settings._paths import (
    SAMPLE,
    SUFFIXES,
    file_and_part,
    is_price_file,
    stands_for_prices,
)
from kalmanbt.settings._scope import Scope, check_options
from kalmanbt.settings._toml import SETTINGS_FILE, Arguments
