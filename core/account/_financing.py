"""What cash earns and loans cost on a market's bars, how an account sizes, and when it starts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kalmanbt import InputError
from kalmanbt.account._sizing import Sizing
from kalmanbt.feeds import Market, on_clock_of, span, stamp
from kalmanbt.numerics import Floats, Ints
from kalmanbt.settings import BPS, AccountSettings

_LIKE_A_FRACTION = 0.15
_LONGEST_GAP = 45  # Days, so that a monthly series is in order.


def years_between(market: Market) -> Floats:
    return np.diff(market.day_numbers) / 365


class Rates(NamedTuple):
    """As fractions of the cash, over the time from the bar before to each bar."""

    earned: Floats
    paid: Floats

    @classmethod
    def of(cls, account: AccountSettings, market: Market) -> "Rates | None":
        if not account.has_interest:
            return None
        percent: float | Floats
        if isinstance(account.cash_rate, str):
            if account.rates is None or account.rates.source != account.cash_rate:
                raise InputError("A --grid of cash-rate takes numbers, not files.")
            # Within a day, that day's rate is not yet known.
            known = market.clock[:-1] - (market.frequency.days_apart < 1)
            latest = np.searchsorted(account.rates.day_numbers, known, "right")
            percent = np.r_[0.0, account.rates.percents][latest]
        else:
            percent = account.cash_rate
        years = years_between(market)
        earned = years * percent / 100
        return cls(np.r_[0.0, earned], np.r_[0.0, earned + years * account.margin_bps * BPS])


def riskless_returns(account: AccountSettings, market: Market, first_bar: int) -> Floats:
    """For each bar. Sharpe and Sortino are of an account's returns less these."""
    rates = Rates.of(account, market)
    is_traded = np.arange(len(market)) > first_bar
    return np.zeros(len(market)) if rates is None else np.where(is_traded, rates.earned, 0.0)


def rate_notes(account: AccountSettings, market: Market, first_bar: int) -> Iterator[str]:
    if isinstance(rate := account.cash_rate, float) and 0 < rate < _LIKE_A_FRACTION:
        yield f"--cash-rate is in percent, so cash earns {rate:g}% a year, not {100 * rate:g}%."
    if (history := account.rates) is None or not isinstance(account.cash_rate, str):
        return
    if history.day_numbers[0] > market.clock[first_bar] + 1:
        yield "the --cash-rate file begins after trading does. Until then the rate is zero."
    if history.day_numbers[-1] < market.clock[-1] - _LONGEST_GAP:
        yield f"the --cash-rate file ends early, and its last {history.percents[-1]:g}% goes on."
    if 0 < np.abs(history.percents).max() < _LIKE_A_FRACTION:
        yield "the --cash-rate file is read as percent, though its rates look like fractions."


def sizing_of(account: AccountSettings, market: Market) -> Sizing:
    return Sizing.of(account.leverage, account.vol_target, market.nominal_bars_a_year)


def starting_bar(account: AccountSettings, market: Market) -> int:
    """The first bar on or after --trade-from."""
    if account.trade_from is None:
        return 0
    moment = on_clock_of(span(account.trade_from, "trade_from")[0], market.index)
    clock = market.index
    if moment == moment.normalize() and market.utc_offsets is not None:
        clock = clock + (market.utc_offsets * 86_400).round().astype("m8[s]")
    if not (later := clock >= moment).any():
        raise InputError(
            f"--trade-from {account.trade_from} is after the last bar, {stamp(market.index[-1])}."
        )
    return int(later.argmax())


def booking_bars(account: AccountSettings, market: Market) -> Ints:
    """The bar on which an order wanted on each bar is booked, as (leg, bar), or one row for all.

    It is given on its leg's next bar with a price, and then waits for such bars. A fill at the
    close is booked a bar later, at the earlier price. An order that is never filled is booked after
    the end.
    """
    bars = np.arange(len(market))
    if market.fillable is None:
        return (bars + 1 + account.delay)[np.newaxis]
    booked = np.empty(market.fillable.shape, np.int64)
    for leg, fillable in enumerate(market.fillable):
        own = np.r_[bars[fillable], np.full(account.delay + 2, len(market))]
        given = own.searchsorted(bars)
        booked[leg] = own[given] + 1 if account.fill == "close" else own[given + 1 + account.delay]
    return booked
