"""Reasons to withhold an evening's orders, beyond what the last bar alone shows."""

from collections.abc import Iterator, Sequence

import numpy as np

from kalmanbt.journal._cashbook import Cashbook
from kalmanbt.journal._chain import shows_split
from kalmanbt.journal._facts import Evening, Export
from kalmanbt.journal._model import Model
from kalmanbt.journal._quotes import Quotes
from kalmanbt.numerics import Floats
from kalmanbt.research.backtests import unrepeatable_note

# An open position drifts with prices, and is not resized until its signal changes.
_DRIFT = 1.2
_FAR_FROM_CLOSE = 0.2


def of_the_model(
    model: Model, quotes: Quotes, code: str, earlier: Sequence[Evening]
) -> Iterator[str]:
    if earlier and code != earlier[-1]["code"]:
        yield "Your code has changed since the last evening, so its positions may have too."
    elif not model.repeats:
        yield unrepeatable_note(model.subject.backtest)
    elif earlier and model.past(quotes.bars[earlier[-1]["date"]]) != earlier[-1]["past"]:
        yield (
            "The model no longer repeats its past decisions. Code that it imports, a file of "
            "members or groups, or the version of kalmanbt has changed, or it looks ahead."
        )
    if model.is_ruined:
        yield "The model has lost all its equity. If accepted, the orders close every position."


def of_the_target(model: Model, quotes: Quotes, book: Cashbook, target: Floats) -> Iterator[str]:
    gross, equity = float(np.abs(target) @ quotes.close[:, -1]), float(book.equity[-1])
    if equity <= 0:
        yield f"The account has no equity left: {equity:,.2f}."
        return
    allowed = model.account.leverage
    if model.books is None:
        limit = max(allowed, model.leverage())
    else:  # Backtrader's broker lends nothing, but lets a short sale pay for a purchase.
        values = target * quotes.close[:, -1]
        gross = float(max(values[values > 0].sum(), -values[values < 0].sum()))
        limit = max(
            allowed, sum(map(abs, model.books.marks)) / max(model.course.equity[-1], 1e-300)
        )
    if gross > _DRIFT * limit * equity:
        yield (
            f"The target is worth {gross:,.0f}, which is {gross / equity:.2f} times the equity, "
            f"and the leverage allowed is {allowed:g}."
        )


def of_the_splits(splits: Floats, quotes: Quotes, first_new: int) -> Iterator[str]:
    """One that was recorded ahead of its date must show in the prices."""
    for leg, bar in np.argwhere(splits != 1):
        move = quotes.close[leg, bar] / quotes.close[leg, bar - 1]
        if (
            bar >= first_new
            and abs(np.log(splits[leg, bar])) > 0.15
            and not shows_split(move, splits[leg, bar])
        ):
            symbol = quotes.market.symbols[leg]
            yield (
                f"{symbol} is to split {splits[leg, bar]:g} for 1 on {quotes.dates[bar]}, and its "
                f"price does not show it. To withdraw the split, record {symbol}=1 for that date."
            )


def of_the_export(export: Export, quotes: Quotes, splits: Floats) -> Iterator[str]:
    for trade in export["fills"]:
        leg, bar = quotes.legs[trade["symbol"]], min(quotes.bar_at(trade["date"]), quotes.last)
        closes = quotes.close[leg, max(bar - 1, 0) : bar + 1]
        prices = np.outer(closes, np.unique(splits[leg]))
        if np.abs(np.log(trade["price"] / prices)).min() > _FAR_FROM_CLOSE:
            yield (
                f"A fill of {trade['symbol']} on {trade['date']} is at {trade['price']:g}, and its "
                f"close is {closes[-1]:g}. Is it another listing, currency or unit?"
            )
            return
