"""One evening: from the records, the prices and the broker's files to orders."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import InputError, listing
from kalmanbt.feeds import PriceSeries, Progress, bad_ticks, lagging_legs, stamp, timing_of
from kalmanbt.journal import _safeguards
from kalmanbt.journal._cashbook import STATED, Cashbook
from kalmanbt.journal._facts import Evening, Records, Sized
from kalmanbt.journal._model import Model, code_hash
from kalmanbt.journal._price_history import Prices
from kalmanbt.journal._quotes import Quotes
from kalmanbt.journal._schedule import schedule_of
from kalmanbt.journal._statements import difference_notes, export_in, stated_in
from kalmanbt.numerics import Floats
from kalmanbt.reports import LEAST_VALUE
from kalmanbt.research.following import Subject
from kalmanbt.research.inputs import TradeRequest
from kalmanbt.settings import Settings
from kalmanbt.storage import File


class Brought(NamedTuple):
    """What the user gives for this evening."""

    download: Sequence[PriceSeries]
    fills: File | None = None
    holdings: object = None
    symbol_map: Mapping[str, str] = {}


@dataclass(frozen=True)
class Following:
    """The model on a journal's prices."""

    model: Model
    quotes: Quotes

    @classmethod
    def of(
        cls,
        records: Records,
        prices: Prices,
        request: TradeRequest,
        settings: Settings,
        progress: Progress,
    ) -> "Following":
        legs = prices.legs
        last = stamp(max(leg.bars.index[-1] for leg in legs))
        opened = records.evenings[0]["date"] if records.evenings else last
        settings = replace(settings, account=settings.account.changed({"trade_from": opened}))
        subject = Subject.of(request, settings, legs, records.opening["sleeves"], progress)
        quotes = Quotes.of(subject.backtest.fillable(subject.market), prices.bars, opened)
        traded = {symbol for each in records.evenings for symbol in each["orders"]}
        if lost := sorted(traded - quotes.legs.keys()):
            raise InputError(
                f"The model no longer selects {listing(lost)}, which it once ordered. Restore its "
                "files of members and groups as they were for the journal's dates."
            )
        return cls(Model.of(subject, progress), quotes)


class Draft(NamedTuple):
    """An evening that is not yet recorded, with its new prices."""

    evening: Evening
    prices: bytes
    doubts: list[str]
    notes: list[str]
    following: Following
    waiting: dict[str, float]


def _target(positions: Mapping[str, Sized], quotes: Quotes, factors: Floats) -> Floats:
    """In today's shares."""
    target, largest = np.zeros((2, len(quotes.legs)))
    for position in positions.values():
        for symbol, shares in position["shares"].items():
            leg = quotes.legs[symbol]
            shares *= factors[leg, -1] / factors[leg, quotes.bars[position["date"]]]
            target[leg], largest[leg] = target[leg] + shares, max(largest[leg], abs(shares))
    return np.where(np.abs(target) > 1e-12 * largest, target, 0.0)


def _orders(target: Floats, held: Floats, closes: Floats, whole: bool) -> Floats:
    """The fraction of a share that a split leaves is kept until the position is closed."""
    orders = target - held
    if whole:
        orders = np.where(target == 0, orders, np.trunc(np.round(orders, 6)))
    is_closing = (target == 0) & (np.abs(orders) > 1e-9)
    is_worth_it = np.abs(orders) * closes >= LEAST_VALUE
    return np.where(is_closing | is_worth_it, orders, 0.0)


def _is_own_size(records: Records) -> bool:
    """Whether the account has had anything that the model has not."""
    is_real = any(each["export"] or each["differences"] for each in records.evenings)
    return is_real or any(entry["kind"] == "deposit" for entry in records.entries)


def _of_prices(
    subject: Subject, prices: Prices, download: Sequence[PriceSeries], first_new: int
) -> Iterator[str]:
    market, live = subject.market, {leg.symbol: leg for leg in subject.live_prices}
    for leg in subject.live_legs:
        yield from prices.doubts.get(market.symbols[leg], ())
    yield from bad_ticks(market, subject.live_legs, first_new)
    # Bars that only some legs have are not stored, so it takes the download to show them.
    for series in (series for series in download if series.symbol in live):
        stored = live[series.symbol].bars
        later = series.bars.loc[series.bars.index > stored.index[-1], ["close"]]
        live[series.symbol] = replace(series, bars=pd.concat([stored[["close"]], later]))
    known = market.index[first_new - 1] if market.present is not None and first_new else None
    yield lagging_legs(list(live.values()), known)


def _found_notes(evening: Evening, book: Cashbook, quotes: Quotes) -> Iterator[str]:
    for each in evening["found"]:
        if each["kind"] == "split" and each["symbol"] in quotes.legs:
            yield f"{each['symbol']} split {each['amount']:.6g} for 1 on {each['date']}."
    paid = {(each["symbol"], each["date"]) for each in evening["found"]}
    for payment in book.payments:
        if payment.kind == "dividend" and (payment.symbol, quotes.dates[payment.bar]) in paid:
            yield (
                f"{payment.symbol} went ex-dividend on {quotes.dates[payment.bar]}, which "
                f"{'brings' if payment.amount > 0 else 'costs'} {abs(payment.amount):,.2f}."
            )


def draft_of(
    records: Records,
    request: TradeRequest,
    settings: Settings,
    brought: Brought,
    progress: Progress,
) -> Draft:
    prices, earlier = Prices.stored(records), records.evenings
    is_aligned = settings.command != "portfolio" and settings.strategy.calendar != "own"
    prices.append(brought.download, records, is_aligned)
    following = Following.of(records, prices, request, settings, progress)
    model, quotes = following.model, following.quotes
    subject, mapping = model.subject, records.symbol_map | dict(brought.symbol_map)
    timing = timing_of(subject.market, subject.live_prices, settings.data, until_end=True)
    export, stated, cash, notes = None, None, None, list(prices.notes)
    if brought.fills is not None:
        export, more = export_in(brought.fills, quotes, settings.data, mapping)
        export = None if any(export == each["export"] for each in earlier) else export
        notes += more
    if brought.holdings is not None:
        stated, cash, more = stated_in(brought.holdings, quotes, settings.data, mapping)
        notes += more
    columns, new_bars = prices.packed()
    evening = Evening(
        date=quotes.dates[quotes.last],
        cash=0.0,
        equity=0.0,
        holdings={},
        target={},
        orders={},
        positions={},
        columns=columns,
        listings=prices.changed,
        found=prices.found,
        export=export,
        stated=stated,
        differences={},
        symbol_map={k: v for k, v in mapping.items() if records.symbol_map.get(k) != v},
        code=code_hash(subject.backtest),
        past=model.past(quotes.last),
        bars_behind=timing.behind,
        accepted=[],
        notes=[],
    )
    with_it = replace(records, evenings=[*earlier, evening])
    schedule = schedule_of(with_it, quotes, model.account)
    book, whole = Cashbook(schedule, quotes, model.account), settings.account.whole_shares
    if stated is not None:
        evening["differences"] = {
            quotes.market.symbols[fill.leg]: fill.shares
            for fill in book.fills
            if fill.source == STATED
            and fill.bar == quotes.last
            and abs(fill.shares) * fill.price >= LEAST_VALUE
        }
    carried = earlier[-1]["positions"] if earlier else {}
    positions = model.positions(quotes, book, carried, _is_own_size(with_it), whole)
    target = _target(positions, quotes, book.factors)
    orders = _orders(target, book.held + book.waiting, quotes.close[:, -1], whole)
    evening["cash"], evening["equity"] = float(book.cash), float(book.equity[-1])
    evening["holdings"], evening["positions"] = quotes.by_symbol(book.held), positions
    evening["target"], evening["orders"] = quotes.by_symbol(target), quotes.by_symbol(orders)
    first_new = quotes.bars[earlier[-1]["date"]] + 1 if earlier else quotes.last
    doubts = [
        *_of_prices(subject, prices, brought.download, first_new),
        timing.future or timing.unfinished or timing.stale,
        *_safeguards.of_the_model(model, quotes, evening["code"], earlier),
        *_safeguards.of_the_splits(schedule.splits, quotes, first_new),
        *(_safeguards.of_the_export(export, quotes, schedule.splits) if export else ()),
        *_safeguards.of_the_target(model, quotes, book, target),
    ]
    notes += _found_notes(evening, book, quotes)
    notes += difference_notes(evening["differences"], cash, evening["cash"], evening["equity"])
    # These would be the same every evening, so each is told once.
    told = {note for each in earlier for note in each["notes"]}
    lasting = [note for series in brought.download for note in series.notes]
    lasting += [*subject.market.notes, *subject.notes, *model.course.notes]
    evening["notes"] = [note for note in dict.fromkeys(lasting) if note not in told]
    notes += evening["notes"]
    doubts = list(filter(None, doubts))
    return Draft(evening, new_bars, doubts, notes, following, quotes.by_symbol(book.waiting))
