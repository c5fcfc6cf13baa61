"""Checks that each yield doubts: sentences that say why an evening's orders should be withheld.

A doubt that the user accepts is stored, and is recognised by its text if the evening is repeated.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from kalmanbt.feeds import PriceSeries, bad_tick_warnings, lagging_legs_warning
from kalmanbt.journal._cashbook import Cashbook
from kalmanbt.journal._chain import LEAST_VISIBLE_SPLIT, shows_split
from kalmanbt.journal._facts import Evening, Export
from kalmanbt.journal._model import Model
from kalmanbt.journal._price_history import PriceHistory
from kalmanbt.journal._quotes import Quotes
from kalmanbt.numerics import Floats
from kalmanbt.research.backtests import unrepeatable_note
from kalmanbt.research.following import FollowedBacktest

# A target may be this many times the leverage allowed, since an open position drifts with prices
# and is not resized until its signal changes.
_LEVERAGE_DRIFT = 1.2
# A fill is doubted if |log(price / close)| is above this.
_FAR_FROM_CLOSE = 0.2
# Stands in for the equity of a ruined model, as a divisor.
_LEAST_EQUITY = 1e-300


def price_doubts(
    followed: FollowedBacktest,
    prices: PriceHistory,
    download: Sequence[PriceSeries],
    first_new: int,
) -> Iterator[str]:
    """Check the traded symbols' prices, and yield any reasons to withhold the orders.

    The new prices may not continue the stored ones, may have a bad tick, or may end too early.
    `first_new` is the first bar that no earlier evening saw.
    """
    market = followed.market
    live = {leg.symbol: leg for leg in followed.live_prices}
    for leg in followed.live_legs:
        yield from prices.doubts.get(market.symbols[leg], ())
    yield from bad_tick_warnings(market, followed.live_legs, first_new)

    # Bars that only some legs have are not stored, so it takes the download to show them.
    for series in download:
        if series.symbol in live:
            stored = live[series.symbol].bars
            later = series.bars.loc[series.bars.index > stored.index[-1], ["close"]]
            live[series.symbol] = replace(series, bars=pd.concat([stored[["close"]], later]))
    last_seen = market.index[first_new - 1] if market.present is not None and first_new else None
    if lag := lagging_legs_warning(list(live.values()), last_seen):
        yield lag


def model_doubts(
    model: Model, quotes: Quotes, code_hash: str, earlier: Sequence[Evening]
) -> Iterator[str]:
    """Check the backtest that the journal follows, and yield any reasons to withhold the orders.

    Its code or its past decisions may have changed, two runs of it may differ, or it may be ruined.
    """
    last = earlier[-1] if earlier else None
    if last and code_hash != last["code"]:
        yield "Your code has changed since the last evening, so its positions may have too."
    elif not model.is_repeatable:
        yield unrepeatable_note(model.followed.backtest)
    elif last and model.decisions_hash(quotes.bars[last["date"]]) != last["past"]:
        yield (
            "The model no longer repeats its past decisions. Code that it imports, a file of "
            "members or groups, or the version of kalmanbt has changed, or it looks ahead."
        )
    if model.is_ruined:
        yield "The model has lost all its equity. If accepted, the orders close every position."


def leverage_doubts(
    model: Model, quotes: Quotes, cashbook: Cashbook, target: Floats
) -> Iterator[str]:
    """Yield a reason to withhold the orders if the target is too large for the account's equity.

    That can happen after a large withdrawal.
    """
    equity = float(cashbook.equity[-1])
    if equity <= 0:
        yield f"The account has no equity left: {equity:,.2f}."
        return

    closes = quotes.close[:, -1]
    if model.books is None:
        exposure = float(np.abs(target) @ closes)
        model_leverage = model.leverage()
    else:  # Backtrader's broker lends nothing, but lets a short sale pay for a purchase.
        values = target * closes
        exposure = float(max(values[values > 0].sum(), -values[values < 0].sum()))
        model_leverage = sum(map(abs, model.books.marks)) / max(model.run.equity[-1], _LEAST_EQUITY)

    allowed = model.account.leverage
    if exposure > _LEVERAGE_DRIFT * max(allowed, model_leverage) * equity:
        yield (
            f"The target is worth {exposure:,.0f}, which is {exposure / equity:.2f} times the "
            f"equity, and the leverage allowed is {allowed:g}."
        )


def split_doubts(splits: Floats, quotes: Quotes, first_new: int) -> Iterator[str]:
    """Yield a reason to withhold the orders if a new bar's real close does not show its split.

    The user may have recorded the split ahead of its date, when it could not be checked.
    """
    for leg, bar in np.argwhere(splits != 1):
        ratio = splits[leg, bar]
        move = quotes.close[leg, bar] / quotes.close[leg, bar - 1]
        should_show = bar >= first_new and abs(np.log(ratio)) > LEAST_VISIBLE_SPLIT
        if should_show and not shows_split(move, ratio):
            symbol = quotes.market.symbols[leg]
            yield (
                f"{symbol} is to split {ratio:g} for 1 on {quotes.dates[bar]}, and its "
                f"price does not show it. To withdraw the split, record {symbol}=1 for that date."
            )


def fill_doubts(export: Export, quotes: Quotes, splits: Floats) -> Iterator[str]:
    """Yield a reason to withhold the orders at the first broker's fill that is far from the close.

    A price passes if it is near the close of its bar or of the bar before, with or without an
    adjustment for splits.
    """
    for trade in export["fills"]:
        leg = quotes.legs[trade["symbol"]]
        bar = min(quotes.bar_at(trade["date"]), quotes.last)
        closes = quotes.close[leg, max(bar - 1, 0) : bar + 1]
        plausible_prices = np.outer(closes, np.unique(splits[leg]))
        if np.abs(np.log(trade["price"] / plausible_prices)).min() > _FAR_FROM_CLOSE:
            yield (
                f"A fill of {trade['symbol']} on {trade['date']} is at {trade['price']:g}, and its "
                f"close is {closes[-1]:g}. Is it another listing, currency or unit?"
            )
            return
