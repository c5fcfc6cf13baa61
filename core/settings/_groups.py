"""The options. The command line, the runners' keywords, grids and strategies all read these."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Literal, Self

from kalmanbt.settings._option import (
    Group,
    bps,
    choice,
    count,
    declare,
    number,
    positive,
    switch,
    text,
)

if TYPE_CHECKING:
    from kalmanbt.numerics import Floats

_PATH = "str | PathLike[str]"
BPS = 1e-4  # One basis point, as a fraction.
Z_THRESHOLD = 1.0  # The z-score at which a pair enters, unless the user gives another.
BUILT_IN_RULES = ("threshold", "linear")


@dataclass(frozen=True)
class ReaderSettings(Group):
    """How to read files of prices, where the user overrides the reader's guesses.

    Two fields are not options. `other_columns` keeps every numeric column, for a user's strategy.
    `real_close` keeps the close before adjustment, for a journal.
    """

    date_format: str | None = text(
        "FORMAT", "Date format of the files, such as %d/%m/%Y; or unix, excel."
    )
    decimal: str | None = choice(None, "Decimal mark of the files.", ",", ".")
    price_column: str | None = text(
        "NAME", "Column to take as the close: its header, or its number from 1.", "str | int"
    )
    encoding: str | None = text("NAME", "Text encoding of the files, such as cp1252.")
    timezone: str | None = text("ZONE", "The market's time zone, such as Asia/Tokyo.")
    sheet: str | None = text("NAME", "Sheet of a workbook. Default: every sheet with prices.")
    adjust: bool = switch("Adjust a file's raw prices by the dividends and splits that it lists.")
    other_columns: bool = False
    real_close: bool = False


@dataclass(frozen=True)
class DataSettings(ReaderSettings):
    """Which dates to load, how to download them, and how to read files."""

    start: str | None = text("DATE", "First date, as YYYY-MM-DD.", "str | int | date")
    end: str | None = text("DATE", "Last date, inclusive.", "str | int | date")
    interval: str = choice(
        "1d", "Bar size from Yahoo.", "1m", "2m", "5m", "15m", "30m", "1h", "1d", "1wk", "1mo"
    )
    refresh: bool = switch("Download again instead of using the cache.")
    offline: bool = switch("Forbid downloads, as KALMANBT_OFFLINE=1 does.")
    has_other_files: bool = False  # Whether the command also reads files that are not prices.
    latest: bool = False  # Whether to download again when a newer bar should exist.

    @property
    def is_offline(self) -> bool:
        """Whether downloads are forbidden, by --offline or by KALMANBT_OFFLINE."""
        by_environment = os.environ.get("KALMANBT_OFFLINE", "").lower() not in ("", "0", "false")
        return self.offline or by_environment


@dataclass(frozen=True)
class OwnTerms:
    """The costs and terms, in words, that a user's strategy set and no option can express."""

    commission: str = ""
    slippage: str = ""
    others: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class RateHistory:
    """The rates in a --cash-rate file: `percents` a year, from each of the `day_numbers` on."""

    source: str
    day_numbers: "Floats"
    percents: "Floats"
    notes: tuple[str, ...] = ()


def _rate(value: object) -> float | str:
    """Convert --cash-rate to a percentage, or leave it as the name of a file."""
    if isinstance(value, bool) or not isinstance(value, str | os.PathLike | Real):
        raise ValueError
    try:
        percent = float(str(value).removesuffix("%"))
    except ValueError:
        return str(value)
    if not -50 <= percent <= 200:
        raise ValueError
    return percent


@dataclass(frozen=True)
class AccountSettings(Group):
    """The terms of an account: its cash, costs, fills, sizing and interest.

    The last four fields are not options.

    Attributes:
        delay: How many further bars a next-open or next-close order waits.
        rates: The rates in the file that `cash_rate` names, once it has been read.
        own: The terms that a user's strategy set for itself.
        given: The options that the user chose. They win over what a strategy sets; defaults do not.
    """

    cost_bps: float = bps("Commission in basis points of the value traded, per leg.")
    slippage_bps: float = bps("Basis points by which every fill is worse than the quoted price.")
    borrow_bps: float = bps("Yearly fee in basis points of the market value of shorts.")
    fill: str = choice("close", "Price at which orders fill.", "close", "next-open", "next-close")
    cash: float = positive(100_000.0, "Starting cash.", 1e15)
    whole_shares: bool = switch("Round positions towards zero to whole shares.")
    leverage: float = positive(
        1.0, "Gross exposure of a position, as a multiple of its equity.", 100
    )
    vol_target: float | None = number(
        None,
        "Size each position to this yearly volatility, such as 0.1, up to --leverage.",
        "a fraction above 0 and at most 2, such as 0.1",
        lambda target: 0 < target <= 2,
    )
    cash_rate: float | str = declare(
        0.0,
        "Yearly interest on cash, in percent; or a file of rates, as FILE or FILE:COLUMN.",
        "PERCENT|FILE",
        "a percentage from -50 to 200, or a file",
        "float | str | PathLike[str]",
        _rate,
    )
    margin_bps: float = bps("Yearly basis points that borrowed cash costs over --cash-rate.")
    trade_from: str | None = text(
        "DATE",
        "Start the account flat on this date. Earlier bars only prepare.",
        "str | int | date",
    )
    delay: int = 0
    rates: RateHistory | None = None
    own: OwnTerms = OwnTerms()
    given: frozenset[str] = field(default=frozenset(), compare=False)

    @classmethod
    def of(cls, given: Mapping[str, object]) -> Self:
        return cls().changed({name: value for name, value in given.items() if value is not None})

    def changed(self, values: Mapping[str, object]) -> Self:
        """Return a copy with these values, which then count as options that the user gave.

        A new `cost_bps` or `slippage_bps` also replaces the commission or slippage in `own`.
        """
        chosen = self.given | (values.keys() & self.options())
        own = self.own
        if "cost_bps" in values:
            own = replace(own, commission="")
        if "slippage_bps" in values:
            own = replace(own, slippage="")
        return super().changed({"given": chosen, "own": own, **values})

    @property
    def has_own_fees(self) -> bool:
        """Whether a strategy set a commission or slippage that basis points cannot express."""
        return bool(self.own.commission or self.own.slippage)

    @property
    def has_interest(self) -> bool:
        return bool(self.cash_rate or self.margin_bps)

    def _financing(self) -> list[str]:
        """Return a phrase for each term of sizing or interest that is not the default."""
        rate = self.cash_rate
        earns = f"the rates in {os.path.basename(rate)}" if isinstance(rate, str) else f"{rate:g}%"
        terms = {
            f"leverage {'up to ' if self.vol_target else ''}{self.leverage:g}": self.leverage != 1,
            f"volatility target {100 * (self.vol_target or 0):g}%": self.vol_target,
            f"cash earns {earns}": rate,
            f"loans cost {self.margin_bps:g} bps more": self.margin_bps,
        }
        return [term for term, applies in terms.items() if applies]

    def describe(self) -> str:
        """Return the line of terms that a report prints."""
        fills = {"close": "close that gave the signal"}.get(self.fill, self.fill.replace("-", " "))
        cost = self.own.commission or f"{self.cost_bps:g} bps"
        slippage = self.own.slippage or f"{self.slippage_bps:g} bps"
        return (
            f"Cost {cost}, slippage {slippage}, borrow "
            f"{self.borrow_bps:g} bps a year; fills at the {fills}; "
            f"{'whole' if self.whole_shares else 'fractional'} shares; cash {self.cash:,.0f}"
            + "".join(f"; {term}" for term in (*self._financing(), *self.own.others))
            + "."
        )


def _rule(value: object) -> object:
    """Check --rule. Text must name a built-in rule or a .py file."""
    if isinstance(value, str) and value not in BUILT_IN_RULES and ".py" not in value:
        raise ValueError
    return value


@dataclass(frozen=True)
class RuleSettings(Group):
    """When to enter and leave. `rule` is a built-in name, or a user's file, class or instance."""

    z_window: int = count(126, "Bars in the z-score's window.", 2)
    rule: object = declare(
        "threshold",
        "How the score becomes a position: threshold, linear, or FILE.py:Class of your own.",
        "NAME",
        "threshold, linear or a .py file",
        "Spec[Rule]",
        _rule,
    )
    threshold: float | Literal["auto"] | None = positive(
        None,
        "Score at which to enter. Default: 1; method kalman-auto 0.5; filter auto 0.25.",
        100,
        auto=True,
    )
    exit_z: float = number(
        0.0, "Close this far short of the mean, in z.", "from -100 to 100", lambda z: abs(z) <= 100
    )
    stop_z: float | None = positive(
        None, "Stop out when the z-score is this far against the trade.", 1000
    )
    stop_loss: float | None = number(
        None,
        "Stop out when a trade has lost this fraction of equity, such as 0.02.",
        "a fraction between 0 and 1 (for a z-score level use --stop-z)",
        lambda loss: 0 < loss < 1,
    )
    max_hold: int | None = count(None, "Stop out after this many bars.", 1)
    rehedge: bool = switch("Reset all legs to the current weights on every bar of a trade.")
    long_only: bool = switch("Go flat instead of short.")


def _sizer(value: object) -> str:
    """Check that --sizer is percent:X or fixed:X."""
    found = re.fullmatch(r"(percent|fixed):(\d+\.?\d*)", str(value))
    if not (found and float(found[2]) > 0):
        raise ValueError
    return str(value)


@dataclass(frozen=True)
class StrategySettings(Group):
    """The options that apply only to a `bt.Strategy` of the user's."""

    sizer: str | None = declare(
        None,
        "Size of an order that gives none: percent:90 of the cash, or fixed:100 shares.",
        "KIND:X",
        "percent:X or fixed:X, with X above 0",
        "str",
        _sizer,
    )
    calendar: str = choice(
        "shared", "Keep the dates that all symbols have, or each one's own.", "shared", "own"
    )


BACKTRADER = "backtrader"
COMPILED = "compiled"


@dataclass(frozen=True)
class EngineSettings(Group):
    """Which engine runs the backtests that a report shows."""

    engine: str | None = choice(
        None,
        "What runs the backtests that are shown. They give the same trades, and compiled is far "
        "quicker. Unless you choose, it is backtrader, and for a scan compiled.",
        BACKTRADER,
        COMPILED,
    )


@dataclass(frozen=True)
class EvidenceSettings(Group):
    """How thoroughly the verdict tests a result."""

    evidence: str = choice(
        "auto", "Checks on the result; auto skips re-runs of slow code.", "auto", "full", "off"
    )
    simulations: int = count(199, "Simulated histories in the luck test.", 19, 100_000)
    seed: int = count(0, "Seed of the bootstrap and the luck test.", 0, 2**32 - 1)


@dataclass(frozen=True)
class JobSettings(Group):
    """Where long work runs, and whether it resumes."""

    workers: int | None = count(None, "Threads or processes. Default: one for each core.", 1, 1024)
    block_size: int | None = count(None, "Backtests or pairs in one unit of work.", 1)
    scheduler: str | None = text(
        "ADDRESS", "Dask scheduler to send the work to, on a trusted network."
    )
    resume: bool = switch("Continue the interrupted job in --out.")


@dataclass(frozen=True)
class SearchSettings(Group):
    """The options of sweep, walkforward, scan and check. Each belongs to one command or two."""

    top: int = count(10, "How many of the best to take.", 1)
    lookback: int = count(504, "Bars on which each choice is made.", 5)
    step: int = count(126, "Bars traded between choices.", 1)
    growing: bool = switch("Choose on all earlier bars instead of the last --lookback.")
    fdr: float = positive(0.05, "False-discovery rate to control.", 1)
    lags: int | None = count(
        None, "Lags in the Engle-Granger test. Default: chosen by AIC.", 0, 200
    )
    cuts: int = count(12, "Bars after which prices are altered.", 1)


@dataclass(frozen=True)
class PortfolioSettings(Group):
    """How a portfolio chooses its pairs, and what it is measured against."""

    rank: str = choice("coint", "What pairs are ranked by.", "coint", "distance", "correlation")
    per_symbol: int = count(2, "Most chosen pairs that one symbol may be in.", 1)
    members: str | None = text(
        "FILE", "When each symbol could be chosen: symbol, start, end.", _PATH
    )
    groups: str | None = text(
        "FILE", "Pair only within a group, such as a sector: symbol, group.", _PATH
    )
    benchmark: str | None = text(
        "SYMBOL", "Measure alpha and beta against this symbol or file.", _PATH
    )


@dataclass(frozen=True)
class ConfigSettings(Group):
    """The saved settings from which a command is run again."""

    config: str | None = text(
        "FILE", "Take the arguments from a result's settings.toml. Flags win.", _PATH
    )


@dataclass(frozen=True)
class OutputSettings(Group):
    """How results are saved."""

    table_format: str = choice("csv", "Format of the tables in the folder.", "csv", "parquet")
