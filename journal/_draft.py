"""Work out one evening's orders from the records, the new prices and the broker's files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kalmanbt import InputError, join_names
from kalmanbt.feeds import PriceSeries, Progress, check_last_bar_timing, format_moment
from kalmanbt.journal import _safeguards
from kalmanbt.journal._cashbook import STATED, Cashbook
from kalmanbt.journal._facts import Evening, Export, Records, Shares, SizedPosition
from kalmanbt.journal._model import Model, code_hash
from kalmanbt.journal._price_history import PriceHistory
from kalmanbt.journal._quotes import Quotes
from kalmanbt.journal._schedule import build_schedule
from kalmanbt.journal._statements import difference_notes, read_export, read_stated_holdings
from kalmanbt.numerics import Floats
from kalmanbt.reports import MIN_ORDER_VALUE
from kalmanbt.research.following import FollowedBacktest
from kalmanbt.research.inputs import TradeRequest
from kalmanbt.settings import DataSettings, Settings
from kalmanbt.storage import File

# When positions in a symbol cancel, a remainder below this fraction of the largest is rounding.
_NETTING_DUST = 1e-12
# Fewer shares than this are not worth an order, even to close a position.
_LEAST_SHARES = 1e-9


class EveningInputs(NamedTuple):
    """What the user gives for one evening: new prices, and any files from their broker.

    `symbol_map` maps the broker's symbols to the journal's.
    """

    download: Sequence[PriceSeries]
    fills: File | None = None
    holdings: object = None
    symbol_map: Mapping[str, str] = {}


class _BrokerData(NamedTuple):
    """What one evening's files from the broker say. A field is None if they do not give it."""

    export: Export | None
    holdings: Shares | None
    cash: float | None
    notes: list[str]


class Draft(NamedTuple):
    """An evening that has been worked out, but is not yet recorded.

    `evening` and `packed_bars` are what would be stored. `doubts` are reasons to withhold its
    orders, and `notes` only inform the user. `waiting` has the shares that are still to be filled.
    """

    evening: Evening
    packed_bars: bytes
    doubts: list[str]
    notes: list[str]
    model: Model
    quotes: Quotes
    waiting: Shares


def run_model(
    records: Records,
    prices: PriceHistory,
    request: TradeRequest,
    settings: Settings,
    progress: Progress,
) -> tuple[Model, Quotes]:
    """Run a journal's backtest on its prices, trading from the day on which it was opened.

    Return the model, and the real prices on the model's bars.
    """
    legs = prices.legs
    if records.evenings:
        opened = records.evenings[0]["date"]
    else:
        opened = format_moment(max(leg.bars.index[-1] for leg in legs))
    settings = replace(settings, account=settings.account.changed({"trade_from": opened}))
    followed = FollowedBacktest.of(request, settings, legs, records.opening["sleeves"], progress)
    quotes = Quotes.of(followed.backtest.mark_fillable(followed.market), prices.bars, opened)

    ever_ordered = {symbol for evening in records.evenings for symbol in evening["orders"]}
    if lost := sorted(ever_ordered - quotes.legs.keys()):
        raise InputError(
            f"The model no longer selects {join_names(lost)}, which it once ordered. Restore its "
            "files of members and groups as they were for the journal's dates."
        )
    return Model.of(followed, progress), quotes


def _read_broker_files(
    inputs: EveningInputs,
    earlier: Sequence[Evening],
    quotes: Quotes,
    settings: DataSettings,
    mapping: Mapping[str, str],
) -> _BrokerData:
    """Read the evening's fills and holdings. An export that was imported before is left out."""
    export = holdings = cash = None
    notes = []
    if inputs.fills is not None:
        export, export_notes = read_export(inputs.fills, quotes, settings, mapping)
        notes += export_notes
        if any(export == evening["export"] for evening in earlier):
            export = None
    if inputs.holdings is not None:
        holdings, cash, holdings_notes = read_stated_holdings(
            inputs.holdings, quotes, settings, mapping
        )
        notes += holdings_notes
    return _BrokerData(export, holdings, cash, notes)


def _holding_differences(cashbook: Cashbook, quotes: Quotes) -> Shares:
    """Return, by symbol, the shares that the user stated on the last bar less the journal's.

    Differences worth less than MIN_ORDER_VALUE are left out.
    """
    return {
        quotes.market.symbols[fill.leg]: fill.shares
        for fill in cashbook.fills
        if fill.source == STATED
        and fill.bar == quotes.last
        and abs(fill.shares) * fill.price >= MIN_ORDER_VALUE
    }


def _has_diverged(records: Records) -> bool:
    """Whether the account may no longer match the backtest that it follows.

    That is so after a deposit or withdrawal, a broker's export, or stated holdings that differed.
    """
    is_real = any(evening["export"] or evening["differences"] for evening in records.evenings)
    return is_real or any(entry["kind"] == "deposit" for entry in records.entries)


def _net_target(
    positions: Mapping[str, SizedPosition], quotes: Quotes, split_factors: Floats
) -> Floats:
    """Add up the positions into each leg's target shares, after splits since each was sized."""
    target = np.zeros(len(quotes.legs))
    largest = np.zeros(len(quotes.legs))
    for position in positions.values():
        sized_on = quotes.bars[position["date"]]
        for symbol, shares in position["shares"].items():
            leg = quotes.legs[symbol]
            shares *= split_factors[leg, -1] / split_factors[leg, sized_on]
            target[leg] += shares
            largest[leg] = max(largest[leg], abs(shares))
    return np.where(np.abs(target) > _NETTING_DUST * largest, target, 0.0)


def _orders_to_reach(target: Floats, held: Floats, closes: Floats, whole_shares: bool) -> Floats:
    """Return each leg's order from `held` to `target`, or 0 if it is too small to matter.

    With whole shares, the fraction of a share that a split leaves is kept until the position is
    closed.
    """
    orders = target - held
    if whole_shares:  # Rounding first keeps 99.999... from becoming 99.
        orders = np.where(target == 0, orders, np.trunc(np.round(orders, 6)))
    is_closing = (target == 0) & (np.abs(orders) > _LEAST_SHARES)
    is_worth_it = np.abs(orders) * closes >= MIN_ORDER_VALUE
    return np.where(is_closing | is_worth_it, orders, 0.0)


def _corporate_action_notes(evening: Evening, cashbook: Cashbook, quotes: Quotes) -> Iterator[str]:
    """Describe the splits that the evening found, and the dividends that changed the cash."""
    for found in evening["found"]:
        if found["kind"] == "split" and found["symbol"] in quotes.legs:
            yield f"{found['symbol']} split {found['amount']:.6g} for 1 on {found['date']}."

    new_events = {(found["symbol"], found["date"]) for found in evening["found"]}
    for payment in cashbook.payments:
        if payment.kind == "dividend" and (payment.symbol, quotes.dates[payment.bar]) in new_events:
            yield (
                f"{payment.symbol} went ex-dividend on {quotes.dates[payment.bar]}, which "
                f"{'brings' if payment.amount > 0 else 'costs'} {abs(payment.amount):,.2f}."
            )


def _first_time_notes(
    model: Model, download: Sequence[PriceSeries], earlier: Sequence[Evening]
) -> list[str]:
    """List the notes on the prices and the model that no earlier evening gave.

    They would be the same every evening, so each is given once.
    """
    given_before = {note for evening in earlier for note in evening["notes"]}
    notes = [note for series in download for note in series.notes]
    notes += [*model.followed.market.notes, *model.followed.notes, *model.run.notes]
    return [note for note in dict.fromkeys(notes) if note not in given_before]


def draft_evening(
    records: Records,
    request: TradeRequest,
    settings: Settings,
    inputs: EveningInputs,
    progress: Progress,
) -> Draft:
    """Work out an evening's orders, and any reasons to withhold them. Nothing is stored."""
    earlier = records.evenings

    # Append the new bars, and run the model on all of them.
    prices = PriceHistory.of(records)
    is_aligned = settings.command != "portfolio" and settings.strategy.calendar != "own"
    prices.append(inputs.download, records, is_aligned)
    model, quotes = run_model(records, prices, request, settings, progress)
    followed = model.followed
    timing = check_last_bar_timing(
        followed.market, followed.live_prices, settings.data, until_end=True
    )

    # Gather the evening's new facts. The empty fields are filled in below.
    known_map = records.symbol_map
    mapping = known_map | dict(inputs.symbol_map)
    broker = _read_broker_files(inputs, earlier, quotes, settings.data, mapping)
    columns, packed_bars = prices.pack_new_bars()
    evening = Evening(
        date=quotes.dates[quotes.last],
        cash=0.0,
        equity=0.0,
        holdings={},
        target={},
        orders={},
        positions={},
        columns=columns,
        listings=prices.new_listings,
        found=prices.adjustments,
        export=broker.export,
        stated=broker.holdings,
        differences={},
        symbol_map={name: ours for name, ours in mapping.items() if known_map.get(name) != ours},
        code=code_hash(followed.backtest),
        past=model.decisions_hash(quotes.last),
        bars_behind=timing.behind,
        accepted=[],
        notes=_first_time_notes(model, inputs.download, earlier),
    )

    # Replay the account from the opening, with those facts.
    records = replace(records, evenings=[*earlier, evening])
    schedule = build_schedule(records, quotes, model.account)
    cashbook = Cashbook(schedule, quotes, model.account)
    evening["cash"] = float(cashbook.cash)
    evening["equity"] = float(cashbook.equity[-1])
    evening["holdings"] = quotes.by_symbol(cashbook.held)
    if broker.holdings is not None:
        evening["differences"] = _holding_differences(cashbook, quotes)

    # The orders are the target, less what is held or waiting.
    whole_shares = settings.account.whole_shares
    sized_before = earlier[-1]["positions"] if earlier else {}
    has_diverged = _has_diverged(records)
    positions = model.size_positions(quotes, cashbook, sized_before, has_diverged, whole_shares)
    target = _net_target(positions, quotes, cashbook.split_factors)
    expected = cashbook.held + cashbook.waiting
    orders = _orders_to_reach(target, expected, quotes.close[:, -1], whole_shares)
    evening["positions"] = positions
    evening["target"] = quotes.by_symbol(target)
    evening["orders"] = quotes.by_symbol(orders)

    first_new = quotes.bars[earlier[-1]["date"]] + 1 if earlier else quotes.last
    doubts = list(_safeguards.price_doubts(followed, prices, inputs.download, first_new))
    if timing_doubt := timing.future or timing.unfinished or timing.stale:
        doubts.append(timing_doubt)
    doubts += _safeguards.model_doubts(model, quotes, evening["code"], earlier)
    doubts += _safeguards.split_doubts(schedule.splits, quotes, first_new)
    if broker.export:
        doubts += _safeguards.fill_doubts(broker.export, quotes, schedule.splits)
    doubts += _safeguards.leverage_doubts(model, quotes, cashbook, target)

    notes = [
        *prices.notes,
        *broker.notes,
        *_corporate_action_notes(evening, cashbook, quotes),
        *difference_notes(evening["differences"], broker.cash, evening["cash"], evening["equity"]),
        *evening["notes"],
    ]
    waiting = quotes.by_symbol(cashbook.waiting)
    return Draft(evening, packed_bars, doubts, notes, model, quotes, waiting)
