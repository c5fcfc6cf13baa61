"""`journal report`: the account beside its model, and where the gap between them comes from."""

from dataclasses import replace

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.engines.books import Books
from kalmanbt.feeds import Progress, quiet
from kalmanbt.journal._cashbook import STATED, Cashbook, Fill
from kalmanbt.journal._database import transaction
from kalmanbt.journal._draft import Following
from kalmanbt.journal._facts import Records, Shares
from kalmanbt.journal._model import code_hash
from kalmanbt.journal._open_and_update import stored_settings
from kalmanbt.journal._price_history import Prices
from kalmanbt.journal._quotes import Quotes
from kalmanbt.journal._schedule import NEAR_BARS, Order, Schedule, orders_of, schedule_of
from kalmanbt.numerics import Bools, Floats
from kalmanbt.reports import Report
from kalmanbt.reports.pages import Review, journal_report
from kalmanbt.research.following import Subject
from kalmanbt.research.inputs import Estimator, Params, TradeRequest, documented
from kalmanbt.settings import COMPILED, AccountSettings, Settings
from kalmanbt.storage import File, expanded


def _as_ordered(
    records: Records, schedule: Schedule, following: Following, factors: Floats
) -> Cashbook:
    """An account that held each evening's target, at no cost."""
    quotes, account = following.quotes, following.model.account
    answers, held = list[tuple[int, int, Shares]](), np.zeros(len(quotes.legs))
    for number, evening in records.in_force():
        bar = quotes.bars[evening["date"]]
        wanted = np.array([evening["target"].get(s, 0.0) for s in quotes.legs]) / factors[:, bar]
        answers.append((number, bar, quotes.by_symbol((wanted - held) * factors[:, bar])))
        held = wanted
    ideal = replace(schedule, orders=orders_of(answers, quotes, account), executions=(), stated={})
    return Cashbook(ideal, quotes, account.changed({"cost_bps": 0.0, "slippage_bps": 0.0}))


def _quoted(
    fills: list[Fill],
    orders: list[Order],
    quotes: Quotes,
    account: AccountSettings,
    factors: Floats,
) -> Floats:
    """For each fill, the price that the terms give for its order, or else its day's close."""
    prices = quotes.open if account.fill == "next-open" else quotes.close
    given = {(order.leg, order.bar, order.shares > 0): order for order in orders}
    found = []
    for bar, _, leg, shares, *_ in fills:
        # Unless orders fill at the close, the evening's own comes after its day's fills.
        ages = [*range(NEAR_BARS + 1)] if account.fill == "close" else [*range(1, NEAR_BARS + 1), 0]
        order = next(filter(None, (given.get((leg, bar - age, shares > 0)) for age in ages)), None)
        if order is None or order.priced > quotes.last:
            found.append(quotes.close[leg, bar])
        else:
            found.append(prices[leg, order.priced] * factors[leg, order.priced] / factors[leg, bar])
    return np.array(found)


def _behind(records: Records, following: Following) -> Bools:
    """The bars on which the account lacked a decision, because its evening was missed."""
    quotes, model = following.quotes, following.model
    evenings = np.array([quotes.bars[each["date"]] for each in records.evenings])
    is_behind, late = np.zeros(len(quotes.market), bool), model.account.fill != "close"
    decided = model.course.turns[:, 0] - (late and model.books is not None)
    for bar in np.setdiff1d(decided[decided > quotes.first], evenings):
        is_behind[bar + 1 : evenings[evenings.searchsorted(bar)] + 1 + late] = True
    return is_behind


def _gross(book: Cashbook) -> Floats:
    return book.gains + book.fees - book.income


def _per_equity(amounts: Floats, invested: Floats, first: int) -> Floats:
    """Each bar's after the first, over what was `invested` the bar before.

    Fills on the day of opening count with the next.
    """
    before, own = invested[first:-1], amounts[first + 1 :].copy()
    own[:1] += amounts[first]
    return np.divide(own, before, out=np.zeros(len(before)), where=before > 0)


def _gap(
    book: Cashbook, ideal: Cashbook, books: Books, slipped: Floats, behind: Bools, first: int
) -> pd.DataFrame:
    """Each bar's return of the account and of the model, and the parts of their difference."""
    bars, late = len(book.equity), books.account.fill == "close"
    model = np.r_[books.equity, np.full(bars - len(books.equity), books.equity[-1])]
    fees, slippage = np.zeros((2, bars + 1))
    for entry in books.entries:
        bar = entry.bar + (late and bool(entry.shares))
        fees[bar], slippage[bar] = (
            fees[bar] + entry.commission + entry.borrow,
            slippage[bar] + entry.slippage,
        )

    cash, invested = books.account.cash, book.equity.copy()
    invested[first] = cash + book.flows[first]

    def own(amounts: Floats) -> Floats:
        return _per_equity(amounts, invested, first)

    def models(amounts: Floats) -> Floats:
        return _per_equity(amounts[:bars], model, first)

    parts = {
        "account": own(book.gains),
        "model": models(np.diff(model, prepend=cash)),
        "fill_prices": models(slippage) - own(slipped),
        "fees": models(fees) - own(book.fees),
        "missed_orders": own(_gross(book) + slipped - _gross(ideal)),
    }
    frame = pd.DataFrame(parts)
    rest = frame["account"] - frame.iloc[:, 1:].sum(axis=1)
    frame["missed_orders"] += rest.where(behind[first + 1 :], 0.0)
    return frame.assign(rest=rest.where(~behind[first + 1 :], 0.0))


def _stretches(
    records: Records,
    prices: Prices,
    request: TradeRequest,
    settings: Settings,
    quotes: Quotes,
    progress: Progress,
) -> Floats:
    """The backtest's return over each run of as many bars as the journal has, before it opened."""
    opened, length = quotes.market.index[quotes.first], quotes.last - quotes.first
    legs = [replace(leg, bars=leg.bars.loc[:opened]) for leg in prices.legs]
    try:
        legs = [leg for leg in legs if len(leg.bars)]
        subject = Subject.of(request, settings, legs, records.opening["sleeves"], progress)
    except InputError:  # There is no history to backtest.
        return np.zeros(0)
    books = subject.backtest.by(COMPILED).books(subject.market, progress)
    growth = books.growth[books.first_bar :]
    growth = growth[growth > 0]
    return growth[length:] / growth[:-length] - 1 if length else np.zeros(0)


def _adjustments(
    records: Records, book: Cashbook, schedule: Schedule, quotes: Quotes
) -> pd.DataFrame:
    dates, symbols = quotes.dates, quotes.market.symbols
    rows = [(dates[p.bar], p.kind, p.symbol, p.amount, p.source) for p in book.payments]
    rows += [
        (dates[bar], "split", symbols[leg], schedule.splits[leg, bar], "")
        for leg, bar in np.argwhere(schedule.splits != 1)
    ]
    for evening in records.evenings:
        date = evening["date"]
        rows += [(date, "holdings differ", s, n, "you") for s, n in evening["differences"].items()]
        rows += [(date, "accepted", "", np.nan, doubt) for doubt in evening["accepted"]]
    corrected = (each for each in records.found if each["kind"] == "correction")
    rows += [(e["date"], e["kind"], e["symbol"], e["amount"], "prices") for e in corrected]
    table = pd.DataFrame(rows, columns=["date", "kind", "symbol", "amount", "source"])
    return table.sort_values("date", kind="stable", ignore_index=True)


@documented
def report(
    file: File,
    *,
    method: Estimator | None = None,
    params: Params = None,
    rule: object = None,
    progress: Progress | None = None,
) -> Report:
    """Say whether the account is doing what the backtest said, and why not.

    Example:
        journal.report("ko.journal").save("review")

    Args:
        file: The journal's file.
        method: Only for a journal that was opened with a class, which a file cannot hold.
        params: Likewise, if they were Python objects.
        rule: Likewise.
    """
    with transaction(path := expanded(file), writes=False) as database:
        records, progress = Records.of(database.records()), progress or quiet
    given = {"method": method, "params": params, "rule": rule}
    request, settings = stored_settings(records, path, given, needs_prices=False)
    following = Following.of(records, prices := Prices.stored(records), request, settings, progress)
    model, quotes, last = following.model, following.quotes, records.evenings[-1]
    schedule = schedule_of(records, quotes, model.account)
    book, market = Cashbook(schedule, quotes, model.account), quotes.market
    given_orders = [
        (n, quotes.bars[e["date"]], e["orders"]) for n, e in enumerate(records.evenings)
    ]
    dealt = [fill for fill in book.fills if fill.source != STATED]
    orders = orders_of(given_orders, quotes, model.account)
    fills = pd.DataFrame(dealt, columns=Fill._fields)
    fills["quote"] = _quoted(dealt, orders, quotes, model.account, book.factors)
    against = (fills["shares"] * (fills["price"] - fills["quote"])).to_numpy(float)
    slipped = np.bincount(fills["booked"].to_numpy(int), against, len(market)).astype(float)
    ideal = _as_ordered(records, schedule, following, book.factors)
    books = model.books or model.subject.backtest.by(COMPILED).books(market, progress)
    gap = _gap(book, ideal, books, slipped, _behind(records, following), quotes.first)
    fills.insert(0, "symbol", [market.symbols[fill.leg] for fill in dealt])
    fills.insert(0, "date", [quotes.dates[fill.bar] for fill in dealt])
    positions = {
        "shares": book.held,
        "target": [last["target"].get(symbol, 0.0) for symbol in market.symbols],
        "close": quotes.close[:, -1],
    }
    notes = []
    if code_hash(model.subject.backtest) != last["code"] or model.past(quotes.last) != last["past"]:
        notes.append("The model has changed since the last evening, and is shown as it is now.")
    review = Review(
        name=f"{model.subject.backtest.name} on {market.name}",
        market=market,
        account=model.account,
        equity=pd.Series(book.equity, market.index).iloc[quotes.first :],
        cash=float(book.cash),
        deposits=float(book.flows.sum()),
        returns=gap.set_axis(market.index[quotes.first + 1 :]),
        stretches=_stretches(records, prices, request, settings, quotes, progress),
        positions=pd.DataFrame(positions, pd.Index(market.symbols, name="symbol")),
        orders=pd.DataFrame(
            [(e["date"], s, n) for _, e in records.in_force() for s, n in e["orders"].items()],
            columns=["date", "symbol", "shares"],
        ),
        fills=fills.drop(columns=["bar", "booked", "leg"]),
        adjustments=_adjustments(records, book, schedule, quotes),
        evenings=len(list(records.in_force())),
    )
    return journal_report(review, notes, settings)
