"""Which command takes which options, and the settings of one call."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from kalmanbt import InputError, reject_unknown
from kalmanbt.settings._groups import (
    AccountSettings,
    ConfigSettings,
    DataSettings,
    EngineSettings,
    EvidenceSettings,
    JobSettings,
    OutputSettings,
    PortfolioSettings,
    ReaderSettings,
    RuleSettings,
    SearchSettings,
    StrategySettings,
)
from kalmanbt.settings._methods import METHOD_OPTIONS, HedgeSettings, TrendSettings
from kalmanbt.settings._option import Group, Option

Names = tuple[str, ...]
_THIS_MACHINE = re.compile(r"(\w+://)?(127[\d.]+|localhost|\[::1\])(:\d+)?")


def _without(names: Iterable[str], *left_out: str) -> Names:
    return tuple(name for name in names if name not in left_out)


PAIR_RULE = _without(RuleSettings.options(), "long_only")
PAIRS = (*HedgeSettings.options(), *PAIR_RULE)
TREND = (*TrendSettings.options(), "long_only")
ACCOUNT = tuple(AccountSettings.options())
_DATA = (*_without(DataSettings.options(), *ReaderSettings.options()), *ReaderSettings.options())
EVIDENCE = tuple(EvidenceSettings.options())
JOB = tuple(JobSettings.options())
_EVIDENCE = {"Evidence": EVIDENCE}
_JOB = {"Job": JOB}
_TRADED = {"Execution": (*ACCOUNT, "engine")}
STRATEGY = tuple(StrategySettings.options())
SELECTION = ("top", "step", "lags", *_without(PortfolioSettings.options(), "benchmark"))
_EITHER = {"Pairs": PAIRS, "Trend": TREND, "Strategy": STRATEGY, **_TRADED}
SIZING = ("whole_shares", "leverage", "vol_target")
# The options that are addressed to each method, and to each source of prices.
FOR_METHODS = (*PAIRS, *TREND, *STRATEGY, *ACCOUNT)
FOR_SOURCES = _without(_DATA, "start", "end", "offline")

# Each command's options, under the headings of its help. All commands take the options for data.
COMMANDS: dict[str, dict[str, Names]] = {
    command: panels | {"Data": (*panels.get("Data", _DATA), "config")}
    for command, panels in {
        "compare": {"Pairs": PAIRS, **_TRADED, **_EVIDENCE},
        "trend": {"Trend": (*TREND, "rule", "threshold", "train", "fit"), **_TRADED, **_EVIDENCE},
        # The published experiments fix their own dates.
        "reproduce": {"Options": ("engine",), "Data": _without(_DATA, "start", "end", "interval")},
        "run": {"Strategy": STRATEGY} | _TRADED | _EVIDENCE,
        "prices": {},
        "sweep": {"Options": ("top",), **_EITHER, **_EVIDENCE, **_JOB},
        "walkforward": {"Options": ("lookback", "step", "growing"), **_EITHER, **_EVIDENCE, **_JOB},
        # A scan trains on its formation period.
        "scan": {
            "Options": ("top", "fdr", "lags"),
            "Pairs": _without(PAIRS, "train"),
            **_TRADED,
            **_EVIDENCE,
            **_JOB,
        },
        "portfolio": {
            "Options": ("benchmark",),
            "Selection": SELECTION,
            "Pairs": PAIRS,
            "Trend": TREND,
            **_TRADED,
            **_EVIDENCE,
            **_JOB,
        },
        "check": {"Options": ("cuts",), **_EITHER},
        "signal": _EITHER,
    }.items()
}


# The same for the journal's commands. It keeps the settings that it was opened with.
JOURNAL: dict[str, dict[str, Names]] = {
    "open": {
        panel: _without(names, "trade_from", "engine")
        for panel, names in COMMANDS["signal"].items()
    },
    "update": {"Data": _without(_DATA, "start", "interval")},
    "record": {},
    "report": {},
    "read": {"Data": _without(ReaderSettings.options(), "price_column", "adjust")},
}


def options_of(command: str) -> Names:
    """Return the names of the options of a command, such as `compare` or `journal.open`."""
    group, _, name = command.rpartition(".")
    panels = (JOURNAL if group else COMMANDS)[name]
    return tuple(dict.fromkeys(option for panel in panels.values() for option in panel))


def check_option(name: str, value: object) -> object:
    """Convert a value for the named option, or refuse it. None stands for the default."""
    return OPTIONS[name].checked(name, value)


@dataclass(frozen=True)
class Settings:
    """All the options of one call, in groups. Those that the command lacks keep their defaults."""

    command: str
    data: DataSettings
    hedge: HedgeSettings
    trend: TrendSettings
    rule: RuleSettings
    account: AccountSettings
    strategy: StrategySettings
    evidence: EvidenceSettings
    job: JobSettings
    search: SearchSettings
    portfolio: PortfolioSettings
    running: EngineSettings

    def __post_init__(self) -> None:
        address = self.job.scheduler
        if address and self.data.is_offline and not _THIS_MACHINE.fullmatch(address):
            raise InputError("Offline, --scheduler can only be on this machine.")

    @classmethod
    def of(cls, command: str, given: Mapping[str, object]) -> "Settings":
        """Check the options that were given to a command, and sort them into their groups."""
        reject_unknown(given, options_of(command))
        settings = cls(command, *(group.of(given) for group in _GROUPS))  # type: ignore[arg-type]
        files = settings.portfolio.members, settings.portfolio.groups, settings.account.cash_rate
        has_files = any(isinstance(file, str) for file in files)
        takes_strategy = "Strategy" in COMMANDS[command]
        data = replace(settings.data, other_columns=takes_strategy, has_other_files=has_files)
        return replace(settings, data=data)

    @property
    def _groups(self) -> list[Group]:
        return [group for group in vars(self).values() if isinstance(group, Group)]

    @property
    def chosen(self) -> list[str]:
        """The options that are not at their defaults."""
        return [name for group in self._groups for name in group.chosen]

    def values(self, like: Iterable[str] = ()) -> dict[str, object]:
        """Return the value of each option of this command, and of the commands named in `like`."""
        every = {name: value for group in self._groups for name, value in group.values().items()}
        names = (name for command in (self.command, *like) for name in options_of(command))
        return {name: every[name] for name in names if name in every}


def require_free_names(taken: Iterable[str]) -> None:
    """Raise ValueError if an option of a built-in filter has one of the names already `taken`."""
    if clashes := sorted(METHOD_OPTIONS.keys() & set(taken)):
        raise ValueError(f"A filter cannot have an option {clashes[0]!r}: that name is in use.")


_GROUPS: list[type[Group]] = list(Settings.__annotations__.values())[1:]
_ALL_GROUPS: list[type[Group]] = [*_GROUPS, ConfigSettings, OutputSettings]
_ALL_OPTIONS = [pair for group in _ALL_GROUPS for pair in group.options().items()]
require_free_names(name for name, option in _ALL_OPTIONS if option is not METHOD_OPTIONS.get(name))
OPTIONS: dict[str, Option] = dict(_ALL_OPTIONS)
