"""The runners' keywords. `make keywords` writes this from `kalmanbt.settings`."""

from datetime import date
from os import PathLike
from typing import Literal, TypedDict

from kalmanbt.rules import Rule
from kalmanbt.user_code import Spec


class _DateFormat(TypedDict, total=False):
    """`date_format`, and any other options that just the same commands take."""

    date_format: str | None
    decimal: Literal[",", "."] | None
    price_column: str | int | None
    encoding: str | None
    timezone: str | None
    sheet: str | None
    adjust: bool | None
    refresh: bool | None
    offline: bool | None
    config: str | PathLike[str] | None


class _Start(TypedDict, total=False):
    """`start`, and any other options that just the same commands take."""

    start: str | int | date | None
    end: str | int | date | None
    interval: Literal["1m", "2m", "5m", "15m", "30m", "1h", "1d", "1wk", "1mo"] | None


class _Train(TypedDict, total=False):
    """`train`, and any other options that just the same commands take."""

    train: int | None


class _Alpha(TypedDict, total=False):
    """`alpha`, and any other options that just the same commands take."""

    alpha: float | None
    rho: float | Literal["auto"] | None
    center: bool | None
    delta: float | None
    ve: float | None
    hurdle_bps: float | None
    z_window: int | None
    exit_z: float | None
    stop_z: float | None
    stop_loss: float | None
    max_hold: int | None
    rehedge: bool | None


class _Fit(TypedDict, total=False):
    """`fit`, and any other options that just the same commands take."""

    fit: Literal["ls", "mle"] | None
    rule: Spec[Rule] | None
    threshold: float | Literal["auto"] | None


class _Window(TypedDict, total=False):
    """`window`, and any other options that just the same commands take."""

    window: int | None
    q_over_r: float | None
    g: float | None
    long_only: bool | None


class _CostBps(TypedDict, total=False):
    """`cost_bps`, and any other options that just the same commands take."""

    cost_bps: float | None
    slippage_bps: float | None
    borrow_bps: float | None
    fill: Literal["close", "next-open", "next-close"] | None
    cash: float | None
    whole_shares: bool | None
    leverage: float | None
    vol_target: float | None
    cash_rate: float | str | PathLike[str] | None
    margin_bps: float | None
    trade_from: str | int | date | None


class _Sizer(TypedDict, total=False):
    """`sizer`, and any other options that just the same commands take."""

    sizer: str | None
    calendar: Literal["shared", "own"] | None


class _Evidence(TypedDict, total=False):
    """`evidence`, and any other options that just the same commands take."""

    evidence: Literal["auto", "full", "off"] | None
    simulations: int | None
    seed: int | None


class _Workers(TypedDict, total=False):
    """`workers`, and any other options that just the same commands take."""

    workers: int | None
    block_size: int | None
    scheduler: str | None
    resume: bool | None


class _Top(TypedDict, total=False):
    """`top`, and any other options that just the same commands take."""

    top: int | None


class _Step(TypedDict, total=False):
    """`step`, and any other options that just the same commands take."""

    step: int | None


class _Lags(TypedDict, total=False):
    """`lags`, and any other options that just the same commands take."""

    lags: int | None


class _Engine(TypedDict, total=False):
    """`engine`, and any other options that just the same commands take."""

    engine: Literal["backtrader", "compiled"] | None


class ReproduceOptions(_DateFormat, _Engine):
    """The options that `reproduce` takes as keywords."""


class PricesOptions(_DateFormat, _Start):
    """The options that `prices` takes as keywords."""


class RunOptions(PricesOptions, _CostBps, _Evidence, _Sizer, _Engine):
    """The options that `run` takes as keywords."""


class TrendOptions(PricesOptions, _CostBps, _Window, _Fit, _Evidence, _Train, _Engine):
    """The options that `trend` takes as keywords."""


class CompareOptions(PricesOptions, _Alpha, _CostBps, _Fit, _Evidence, _Train, _Engine):
    """The options that `compare` takes as keywords."""


class SignalOptions(PricesOptions, _Alpha, _CostBps, _Window, _Fit, _Sizer, _Train, _Engine):
    """The options that `signal` takes as keywords."""


class CheckOptions(SignalOptions, total=False):
    """The options that `check` takes as keywords."""

    cuts: int | None


class ScanOptions(
    PricesOptions, _Alpha, _CostBps, _Workers, _Fit, _Evidence, _Top, _Lags, _Engine, total=False
):
    """The options that `scan` takes as keywords."""

    fdr: float | None


class SweepOptions(SignalOptions, _Workers, _Evidence, _Top):
    """The options that `sweep` takes as keywords."""


class WalkforwardOptions(SignalOptions, _Workers, _Evidence, _Step, total=False):
    """The options that `walkforward` takes as keywords."""

    lookback: int | None
    growing: bool | None


class PortfolioOptions(CompareOptions, _Window, _Workers, _Top, _Step, _Lags, total=False):
    """The options that `portfolio` takes as keywords."""

    rank: Literal["coint", "distance", "correlation"] | None
    per_symbol: int | None
    members: str | PathLike[str] | None
    groups: str | PathLike[str] | None
    benchmark: str | PathLike[str] | None
