"""`journal report`: the account beside its model, and where the gap between them comes from."""

from dataclasses import replace

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.engines.books import Books
from kalmanbt.feeds import Progress, no_progress
from kalmanbt.journal._cashbook import STATED, Cashbook, Fill
from kalmanbt.journal._database import transaction
from kalmanbt.journal._draft import run_model
from kalmanbt.journal._facts import Evening, Records, Shares
from kalmanbt.journal._model import Model, code_hash
from kalmanbt.journal._open_and_update import stored_settings
from kalmanbt.journal._price_history import PriceHistory
from kalmanbt.journal._quotes import Quotes
from kalmanbt.journal._schedule import NEAR_BARS, Order, Schedule, build_schedule, schedule_orders
from kalmanbt.numerics import Bools, Floats
from kalmanbt.reports import Report
from kalmanbt.reports.pages import JournalReview, journal_report
from kalmanbt.research.following import FollowedBacktest
from kalmanbt.research.inputs import Estimator, Params, TradeRequest, document_options
from kalmanbt.settings import COMPILED, AccountSettings, Settings
from kalmanbt.storage import File, expand_path


def _replay_as_ordered(
    records: Records,
    schedule: Schedule,
    quotes: Quotes,
    account: AccountSettings,
    split_factors: Floats,
) -> Cashbook:
    """Replay an ideal account, which reached every evening's target with no fees or slippage."""
    evenings: list[tuple[int, int, Shares]] = []
    # `held` and `wanted` are in the shares of before all splits.
    held = np.zeros(len(quotes.legs))
    for number, evening in records.evenings_in_force():
        bar = quotes.bars[evening["date"]]
        target = np.array([evening["target"].get(symbol, 0.0) for symbol in quotes.legs])
        wanted = target / split_factors[:, bar]
        evenings.append((number, bar, quotes.by_symbol((wanted - held) * split_factors[:, bar])))
        held = wanted

    orders = schedule_orders(evenings, quotes, account)
    ideal = replace(schedule, orders=orders, executions=(), stated_holdings={})
    return Cashbook(ideal, quotes, account.changed({"cost_bps": 0.0, "slippage_bps": 0.0}))


def _expected_prices(
    fills: list[Fill],
    orders: list[Order],
    quotes: Quotes,
    account: AccountSettings,
    split_factors: Floats,
) -> Floats:
    """Find, for each fill, the price at which the account's terms would have filled its order.

    Its order is the latest one nearby in the same leg and direction. A fill that has none is
    compared with the close of its own bar.
    """
    prices = quotes.open if account.fill == "next-open" else quotes.close
    order_at = {(order.leg, order.bar, order.shares > 0): order for order in orders}
    # How many bars before a fill to look for its order, likeliest first. Unless orders fill at the
    # close, an evening's order comes after that day's fills.
    ages = [*range(NEAR_BARS + 1)] if account.fill == "close" else [*range(1, NEAR_BARS + 1), 0]

    expected = []
    for bar, _, leg, shares, *_ in fills:
        candidates = (order_at.get((leg, bar - age, shares > 0)) for age in ages)
        order = next(filter(None, candidates), None)
        if order is None or order.fill_bar > quotes.last:
            expected.append(quotes.close[leg, bar])
        else:
            before_splits = prices[leg, order.fill_bar] * split_factors[leg, order.fill_bar]
            expected.append(before_splits / split_factors[leg, bar])
    return np.array(expected)


def _fills_and_slippage(
    records: Records, cashbook: Cashbook, quotes: Quotes, account: AccountSettings
) -> tuple[pd.DataFrame, Floats]:
    """Tabulate the account's fills, each with the `quote` that was expected for it.

    Also return each bar's slippage: the money that its fills lost against those quotes. Differences
    in stated holdings are left out, since their prices are not known.
    """
    market = quotes.market
    evenings = [
        (number, quotes.bars[evening["date"]], evening["orders"])
        for number, evening in enumerate(records.evenings)
    ]
    orders = schedule_orders(evenings, quotes, account)
    fills = [fill for fill in cashbook.fills if fill.source != STATED]

    table = pd.DataFrame(fills, columns=Fill._fields)
    table["quote"] = _expected_prices(fills, orders, quotes, account, cashbook.split_factors)
    losses = (table["shares"] * (table["price"] - table["quote"])).to_numpy(float)
    slippage = np.bincount(table["booked"].to_numpy(int), losses, len(market)).astype(float)

    table.insert(0, "symbol", [market.symbols[fill.leg] for fill in fills])
    table.insert(0, "date", [quotes.dates[fill.bar] for fill in fills])
    return table.drop(columns=["bar", "booked", "leg"]), slippage


def _bars_behind_model(records: Records, model: Model, quotes: Quotes) -> Bools:
    """Mark the bars on which the account lagged its model because the user missed an update."""
    evening_bars = np.array([quotes.bars[evening["date"]] for evening in records.evenings])
    fill_delay = 0 if model.account.fill == "close" else 1
    decision_bars = model.run.directions[:, 0]
    if model.books is not None:  # A `bt.Strategy`'s decisions are known only by their fills.
        decision_bars = decision_bars - fill_delay

    is_behind = np.zeros(len(quotes.market), bool)
    for missed in np.setdiff1d(decision_bars[decision_bars > quotes.first], evening_bars):
        next_evening = evening_bars[evening_bars.searchsorted(missed)]
        is_behind[missed + 1 : next_evening + 1 + fill_delay] = True
    return is_behind


def _price_gains(cashbook: Cashbook) -> Floats:
    """Return each bar's gain from prices alone: before fees, and without dividends or interest."""
    return cashbook.gains + cashbook.fees - cashbook.income


def _as_returns(amounts: Floats, equity: Floats, first: int) -> Floats:
    """Divide the amount of each bar after `first` by the equity of the bar before.

    The amount of `first` itself, from fills on the day of opening, counts with the next bar's.
    Where there was no equity, the result is 0.
    """
    equity_before = equity[first:-1]
    later = amounts[first + 1 :].copy()
    later[:1] += amounts[first]
    returns = np.zeros(len(equity_before))
    return np.divide(later, equity_before, out=returns, where=equity_before > 0)


def _model_costs(books: Books, bars: int) -> tuple[Floats, Floats]:
    """Add up the model's fees, and its slippage, by the bar in whose equity they first show."""
    fees, slippage = np.zeros((2, bars + 1))
    fills_at_close = books.account.fill == "close"
    for entry in books.entries:
        bar = entry.bar + 1 if fills_at_close and entry.shares else entry.bar
        fees[bar] = fees[bar] + entry.commission + entry.borrow
        slippage[bar] += entry.slippage
    return fees[:bars], slippage[:bars]


def _attribute_gap(
    cashbook: Cashbook,
    ideal: Cashbook,
    model_books: Books,
    slippage: Floats,
    is_behind: Bools,
    first: int,
) -> pd.DataFrame:
    """Tabulate the account's and the model's return on each bar after `first`, and why they differ.

        account = model + fill_prices + fees + missed_orders + rest

    `ideal` is the account that held every target, and `slippage` is the real account's by bar. On
    bars where the account `is_behind` its model, what is left unexplained counts as missed orders.
    """
    bars = len(cashbook.equity)
    cash = model_books.account.cash
    # A ruined model's books end early.
    padding = np.full(bars - len(model_books.equity), model_books.equity[-1])
    model_equity = np.r_[model_books.equity, padding]
    model_fees, model_slippage = _model_costs(model_books, bars)

    # The first return is measured from before any fills on the day of opening.
    account_equity = cashbook.equity.copy()
    account_equity[first] = cash + cashbook.deposits[first]

    def over_account(amounts: Floats) -> Floats:
        return _as_returns(amounts, account_equity, first)

    def over_model(amounts: Floats) -> Floats:
        return _as_returns(amounts, model_equity, first)

    returns = pd.DataFrame(
        {
            "account": over_account(cashbook.gains),
            "model": over_model(np.diff(model_equity, prepend=cash)),
            "fill_prices": over_model(model_slippage) - over_account(slippage),
            "fees": over_model(model_fees) - over_account(cashbook.fees),
            "missed_orders": over_account(_price_gains(cashbook) + slippage - _price_gains(ideal)),
        }
    )
    unexplained = returns["account"] - returns.iloc[:, 1:].sum(axis=1)
    returns["missed_orders"] += unexplained.where(is_behind[first + 1 :], 0.0)
    return returns.assign(rest=unexplained.where(~is_behind[first + 1 :], 0.0))


def _returns_before_opening(
    records: Records,
    prices: PriceHistory,
    request: TradeRequest,
    settings: Settings,
    quotes: Quotes,
    progress: Progress,
) -> Floats:
    """Return the backtest's returns before the journal opened, over periods as long as the journal.

    A period starts on every bar, so they overlap. The array is empty if the history is too short.
    """
    opened = quotes.market.index[quotes.first]
    length = quotes.last - quotes.first
    legs = [replace(leg, bars=leg.bars.loc[:opened]) for leg in prices.legs]
    legs = [leg for leg in legs if len(leg.bars)]
    try:
        followed = FollowedBacktest.of(
            request, settings, legs, records.opening["sleeves"], progress
        )
    except InputError:  # There is no history to backtest.
        return np.zeros(0)

    books = followed.backtest.with_engine(COMPILED).books(followed.market, progress)
    growth = books.growth[books.first_bar :]
    growth = growth[growth > 0]
    return growth[length:] / growth[:-length] - 1 if length else np.zeros(0)


def _positions_table(last: Evening, cashbook: Cashbook, quotes: Quotes) -> pd.DataFrame:
    """Tabulate each symbol's shares, its target on the `last` evening, and its real close."""
    symbols = quotes.market.symbols
    columns = {
        "shares": cashbook.held,
        "target": [last["target"].get(symbol, 0.0) for symbol in symbols],
        "close": quotes.close[:, -1],
    }
    return pd.DataFrame(columns, pd.Index(symbols, name="symbol"))


def _orders_table(records: Records) -> pd.DataFrame:
    """Tabulate the orders that were given. Of a repeated evening, only the last run's count."""
    rows = [
        (evening["date"], symbol, shares)
        for _, evening in records.evenings_in_force()
        for symbol, shares in evening["orders"].items()
    ]
    return pd.DataFrame(rows, columns=["date", "symbol", "shares"])


def _adjustments_table(
    records: Records, cashbook: Cashbook, schedule: Schedule, quotes: Quotes
) -> pd.DataFrame:
    """Tabulate payments, splits, differing holdings, accepted doubts and corrections, by date."""
    dates = quotes.dates
    symbols = quotes.market.symbols
    rows = [
        (dates[payment.bar], payment.kind, payment.symbol, payment.amount, payment.source)
        for payment in cashbook.payments
    ]
    for leg, bar in np.argwhere(schedule.splits != 1):
        rows.append((dates[bar], "split", symbols[leg], schedule.splits[leg, bar], ""))
    for evening in records.evenings:
        for symbol, shares in evening["differences"].items():
            rows.append((evening["date"], "holdings differ", symbol, shares, "you"))
        for doubt in evening["accepted"]:
            rows.append((evening["date"], "accepted", "", np.nan, doubt))
    for found in records.found_in_prices:
        if found["kind"] == "correction":
            rows.append((found["date"], found["kind"], found["symbol"], found["amount"], "prices"))

    table = pd.DataFrame(rows, columns=["date", "kind", "symbol", "amount", "source"])
    return table.sort_values("date", kind="stable", ignore_index=True)


@document_options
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
        params: Only for a journal that was opened with Python objects among its parameters.
        rule: Only for a journal that was opened with a Python object as its rule.
    """
    progress = progress or no_progress
    path = expand_path(file)
    with transaction(path, writes=False) as database:
        records = Records.of(database.read_rows())
    last = records.evenings[-1]
    given = {"method": method, "params": params, "rule": rule}
    request, settings = stored_settings(records, path, given, needs_prices=False)

    # Run the model, and replay the account.
    prices = PriceHistory.of(records)
    model, quotes = run_model(records, prices, request, settings, progress)
    market = quotes.market
    backtest = model.followed.backtest
    schedule = build_schedule(records, quotes, model.account)
    cashbook = Cashbook(schedule, quotes, model.account)

    # Explain the gap between their returns.
    fills, slippage = _fills_and_slippage(records, cashbook, quotes, model.account)
    ideal = _replay_as_ordered(records, schedule, quotes, model.account, cashbook.split_factors)
    model_books = model.books or backtest.with_engine(COMPILED).books(market, progress)
    is_behind = _bars_behind_model(records, model, quotes)
    returns = _attribute_gap(cashbook, ideal, model_books, slippage, is_behind, quotes.first)

    notes = []
    if code_hash(backtest) != last["code"] or model.decisions_hash(quotes.last) != last["past"]:
        notes.append("The model has changed since the last evening, and is shown as it is now.")
    review = JournalReview(
        name=model.name,
        market=market,
        account=model.account,
        equity=pd.Series(cashbook.equity, market.index).iloc[quotes.first :],
        cash=float(cashbook.cash),
        deposits=float(cashbook.deposits.sum()),
        returns=returns.set_axis(market.index[quotes.first + 1 :]),
        stretches=_returns_before_opening(records, prices, request, settings, quotes, progress),
        positions=_positions_table(last, cashbook, quotes),
        orders=_orders_table(records),
        fills=fills,
        adjustments=_adjustments_table(records, cashbook, schedule, quotes),
        evenings=len(list(records.evenings_in_force())),
    )
    return journal_report(review, notes, settings)
