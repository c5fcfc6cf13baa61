"""An account's settings applied to a market's bars: interest rates, sizing and order timing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kalmanbt import InputError
from kalmanbt.account._sizing import Sizing
from kalmanbt.feeds import Market, format_moment, match_timezone, parse_date_span
from kalmanbt.numerics import Floats, Ints
from kalmanbt.settings import BPS, AccountSettings

# A rate in percent that is below this was probably meant as a fraction.
_LIKE_A_FRACTION = 0.15
# How long before the last bar a file of rates may end. A monthly series must pass.
_MAX_STALE_DAYS = 45
_SECONDS_A_DAY = 86_400


def years_between(market: Market) -> Floats:
    """Return the calendar time from each bar to the next, in years of 365 days."""
    return np.diff(market.day_numbers) / 365


class Rates(NamedTuple):
    """The interest that cash has `earned`, and that a loan has `paid`, on each bar.

    Each is a fraction of the balance, for the time since the bar before. The first bar's is zero.
    """

    earned: Floats
    paid: Floats

    @classmethod
    def of(cls, account: AccountSettings, market: Market) -> "Rates | None":
        """Work out the rates from --cash-rate and --margin-bps, or None if there is no interest."""
        if not account.has_interest:
            return None

        percent: float | Floats
        if isinstance(account.cash_rate, str):
            if account.rates is None or account.rates.source != account.cash_rate:
                raise InputError("A --grid of cash-rate takes numbers, not files.")
            # Within a day, that day's rate is not yet known.
            lag_days = 1 if market.frequency.days_apart < 1 else 0
            known_until = market.clock[:-1] - lag_days
            latest = np.searchsorted(account.rates.day_numbers, known_until, "right")
            percent = np.r_[0.0, account.rates.percents][latest]  # Zero before the file begins.
        else:
            percent = account.cash_rate

        years = years_between(market)
        earned = years * percent / 100
        return cls(
            earned=np.r_[0.0, earned],
            paid=np.r_[0.0, earned + years * account.margin_bps * BPS],
        )


def riskless_returns(account: AccountSettings, market: Market, first_bar: int) -> Floats:
    """Return what cash earns on each bar after `first_bar`, and zero on the others.

    Sharpe and Sortino ratios are of an account's returns less these.
    """
    rates = Rates.of(account, market)
    is_traded = np.arange(len(market)) > first_bar
    return np.zeros(len(market)) if rates is None else np.where(is_traded, rates.earned, 0.0)


def rate_notes(account: AccountSettings, market: Market, first_bar: int) -> Iterator[str]:
    """Warn if --cash-rate looks like a fraction, or its file does not cover the traded bars."""
    rate = account.cash_rate
    if isinstance(rate, float) and 0 < rate < _LIKE_A_FRACTION:
        yield f"--cash-rate is in percent, so cash earns {rate:g}% a year, not {100 * rate:g}%."

    history = account.rates
    if history is None or not isinstance(rate, str):
        return
    if history.day_numbers[0] > market.clock[first_bar] + 1:
        yield "the --cash-rate file begins after trading does. Until then the rate is zero."
    if history.day_numbers[-1] < market.clock[-1] - _MAX_STALE_DAYS:
        yield f"the --cash-rate file ends early, and its last {history.percents[-1]:g}% goes on."
    if 0 < np.abs(history.percents).max() < _LIKE_A_FRACTION:
        yield "the --cash-rate file is read as percent, though its rates look like fractions."


def account_sizing(account: AccountSettings, market: Market) -> Sizing:
    """Return the account's leverage, and its volatility target for one of this market's bars."""
    return Sizing.of(account.leverage, account.vol_target, market.nominal_bars_a_year)


def starting_bar(account: AccountSettings, market: Market) -> int:
    """Find the first bar on or after --trade-from. Without that option it is bar 0."""
    if account.trade_from is None:
        return 0

    start = match_timezone(parse_date_span(account.trade_from, "trade_from")[0], market.index)
    times = market.index
    if start == start.normalize() and market.utc_offsets is not None:
        # A plain date means that date on the market's own clock.
        times = times + (market.utc_offsets * _SECONDS_A_DAY).round().astype("m8[s]")

    has_started = times >= start
    if not has_started.any():
        raise InputError(
            f"--trade-from {account.trade_from} is after the last bar, "
            f"{format_moment(market.index[-1])}."
        )
    return int(has_started.argmax())


def booking_bars(account: AccountSettings, market: Market) -> Ints:
    """For an order decided on each bar, find the bar on which the account books its fill.

    The result is (leg, bar), or has one row for all legs if every bar is fillable. An order is
    placed on its leg's first fillable bar from then on, and its delay counts only such bars. A fill
    at the close is booked a bar later, at the earlier price. An order that is never filled is
    booked after the last bar.
    """
    bars = np.arange(len(market))
    if market.fillable is None:
        return (bars + 1 + account.delay)[np.newaxis]

    booked = np.empty(market.fillable.shape, np.int64)
    past_the_end = np.full(account.delay + 2, len(market))
    for leg, is_fillable in enumerate(market.fillable):
        fillable = np.r_[bars[is_fillable], past_the_end]
        placed = fillable.searchsorted(bars)
        if account.fill == "close":
            booked[leg] = fillable[placed] + 1
        else:
            booked[leg] = fillable[placed + 1 + account.delay]
    return booked
