"""Read a broker's export of what an account did: its fills, and other movements of cash."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import join_names
from kalmanbt.brokers._statement import BrokerTable, Row, Statement, read_statement
from kalmanbt.brokers._tickers import SymbolMatcher
from kalmanbt.brokers._vocabulary import find_event
from kalmanbt.feeds.files import NoTableError, normalise_text, path_in_errors
from kalmanbt.settings import ReaderSettings
from kalmanbt.storage import File

_CASH_EVENTS = ("deposit", "dividend", "interest", "fee")
_UNFILLED = re.compile(r"(?i)cancel|reject|expire|pending|working|open|queued|submit|fail|new")
# Levels of detail whose rows only restate other rows.
_RESTATED = re.compile("lot|summary|wash")
_VERB_FIRST = re.compile(r"(?i)(you )?(bought|sold|buy|sell|kauf|verkauf|koop|verkoop)\b")
# Actions that fit a trade, but do not say whether it bought or sold.
_NEUTRAL_ACTION = re.compile(
    r"(?i)|fill|partial.fill|trade|exchtrade|execution|market|limit|stock|order"
)
_WITHDRAWAL = re.compile(r"(?i)withdraw|\bcsw\b|auszahlung")
_TICKER_BEFORE_ISIN = re.compile(r"[A-Z][A-Z. ]*(?=\([A-Z]{2}\w{10}\))")


class Execution(NamedTuple):
    """One fill in a broker's export.

    `shares` are negative for a sale. `fee` is positive for a cost.
    """

    time: pd.Timestamp
    symbol: str
    shares: float
    price: float
    fee: float


class CashEntry(NamedTuple):
    """A movement of cash in a broker's export, other than a trade.

    `kind` is deposit, dividend, interest or fee. `amount` is what the account received, and is
    negative if it paid. `symbol` is empty unless the row names one.
    """

    time: pd.Timestamp
    kind: str
    amount: float
    symbol: str


class Activity(NamedTuple):
    """The fills and the movements of cash in a broker's export, oldest first.

    `span` is from the file's first date to its last, if it has any. `lists_trades` says whether the
    file has a table of trades, even an empty one. `notes` are warnings for the user.
    """

    fills: list[Execution]
    cash: list[CashEntry]
    span: tuple[pd.Timestamp, pd.Timestamp] | None
    lists_trades: bool
    notes: tuple[str, ...]


def _has_negatives(table: BrokerTable, role: str) -> bool:
    """Whether the table's column for a role has a negative number, and so is signed."""
    column = table.number_column(role)
    return column is not None and bool((table.numbers(column) < 0).any())


def _quantity(row: Row) -> float | None:
    """Return a row's shares as written, from the column of filled shares or else of quantities."""
    return row.number("filled" if row.table.has("filled") else "quantity")


def _classify(row: Row) -> str:
    """Return the event that a row records, such as "buy" or "dividend", or "" if nothing says.

    The first cell that names an event decides. A company's name does not count.
    """
    actions = row.texts("action")
    name = row.text("name")
    quantity = _quantity(row)
    if quantity and any(re.search("(?i)reinvest", text) for text in actions):
        return "buy"

    texts = list(actions)
    if not row.table.lists_shares:
        texts.append(row.heading)
    if not quantity or _VERB_FIRST.match(name):
        texts.append(name)
    return next(filter(None, map(find_event, texts)), "")


def _signed_shares(row: Row, event: str, quantity: float) -> float:
    """Return a trade's shares, negative for a sale. Raise if nothing says which side it was."""
    if event == "buy" and quantity < 0:
        raise row.error("it is a purchase of a negative quantity. Is it a cancellation?")
    if event:
        return quantity if event == "buy" else -abs(quantity)

    action = row.text("action")
    if not _NEUTRAL_ACTION.fullmatch(action):
        raise row.error(
            f"{action!r} is not a known kind of trade. Write Buy or Sell there, or delete it."
        )

    table = row.table
    if _has_negatives(table, "quantity"):
        return quantity
    if _has_negatives(table, "amount"):
        amount = row.number("amount")
        if amount:
            return quantity if amount < 0 else -quantity
    if normalise_text(table.headers[table.number_column("quantity") or 0]) == "shares":
        return quantity  # Our own layout, in which a sale is negative.
    raise row.error(
        "nothing says whether it bought or sold. Add a column 'side', or sign the sales."
    )


def _fee(row: Row) -> float:
    """Return a row's total fee, positive for a cost. A column of totals overrides the others.

    Some brokers write a cost as negative and some as positive. Most fees are costs, so the sign
    that is commoner in a column is taken to mean one.
    """
    table = row.table
    columns = table.columns("fee")
    if totals := [column for column in columns if "total" in normalise_text(table.headers[column])]:
        columns = totals[:1]

    signs = [-1 if np.nansum(np.sign(table.numbers(column))) < 0 else 1 for column in columns]
    fees = (
        (row.number("fee", column) or 0.0) * sign
        for column, sign in zip(columns, signs, strict=True)
    )
    return round(sum(fees), 10) + 0.0  # Adding zero makes a float, and never -0.0.


def _cash_amount(row: Row, event: str) -> float:
    """Return the cash that a row brought in. A withdrawal or an unsigned fee is made negative."""
    amount = row.number("amount")
    if amount is None:
        amount = -_fee(row) if event == "fee" else 0.0

    text = " ".join([*row.texts("action"), row.text("name")])
    says_withdrawal = _WITHDRAWAL.search(text) and not re.search("(?i)depos", text)
    is_withdrawal = event == "deposit" and says_withdrawal
    is_unsigned_fee = event == "fee" and not _has_negatives(row.table, "amount")
    return -abs(amount) if is_withdrawal or is_unsigned_fee else amount


def _restates_others(row: Row, has_executions: bool) -> bool:
    """Whether a row repeats others: a lot, a total, or an order whose executions are listed too."""
    level = normalise_text(row.text("level"))
    if _RESTATED.search(level) or (level == "order" and has_executions):
        return True
    return row.is_total and not re.search(r"\d", row.text("date"))


def _activity_rows(table: BrokerTable) -> Iterator[Row]:
    """Yield a table's rows, oldest first, without unfilled orders or rows that restate others."""
    levels = {normalise_text(row.text("level")) for row in table.rows}
    has_executions = bool(levels & {"execution", "trade"})
    rows = [row for row in table.rows if not _restates_others(row, has_executions)]

    times = [time for time in (row.time("date") for row in rows) if time is not None]
    if times and times[0] > times[-1]:
        rows.reverse()

    knows_filled = table.has("filled", "is_partial")
    for row in rows:
        status = row.text("status")
        if re.search("(?i)partial", status) and not knows_filled:
            raise row.error("the order was partly filled, and no column says how much.")
        if knows_filled or not _UNFILLED.search(status):
            yield row


class _ActivityCollector:
    """Sorts the rows of an export into `fills`, `cash` entries, and rows that are `left_out`.

    `times` has the time of every row that moved shares or cash.
    """

    def __init__(self, tickers: SymbolMatcher) -> None:
        self.tickers = tickers
        self.fills: dict[Row, Execution] = {}
        self.cash: list[CashEntry] = []
        self.times: list[pd.Timestamp] = []
        self.left_out: list[Row] = []

    def add(self, row: Row, symbol: str) -> None:
        """Record a row as a fill or a cash entry, or leave it out. Raise if it cannot be used."""
        time = row.time("date")
        quantity = _quantity(row)
        if not (quantity or row.number("amount") or _fee(row)):
            return
        if time is None:
            raise row.error("it has no date.")
        self.times.append(time)

        event = _classify(row)
        price = row.number("price")
        transfers_shares = quantity and symbol and event == "deposit"
        if row.is_derivative or event == "split" or (price == 1 and row.mentions_cash):
            self.left_out.append(row)
        elif event in _CASH_EVENTS and not transfers_shares:
            symbol = symbol or self._symbol_in_description(row)
            self.cash.append(CashEntry(time, event, _cash_amount(row, event), symbol))
        elif not quantity:
            if not event:
                self.left_out.append(row)
            elif not row.table.has("filled") and row.table.lists_shares and symbol:
                raise row.error("it is a trade with no quantity.")
        elif transfers_shares:
            raise row.error("shares were transferred. Delete the line, and give --holdings.")
        else:
            shares = _signed_shares(row, event, quantity)
            if not symbol or not price or price < 0:
                raise row.error("a trade needs a symbol, and a price above 0.")
            row.require_consistent(shares, price, row.number("amount"))
            self.fills[row] = Execution(time, symbol, shares, price, _fee(row))

    def _symbol_in_description(self, row: Row) -> str:
        """Return the symbol in a description such as "KO(US1912161007) Dividend", or else ""."""
        match = _TICKER_BEFORE_ISIN.match(row.text("name"))
        return self.tickers.translate(match[0].strip()) if match else ""

    def require_listed_once(self) -> None:
        """Raise an InputError if the same trade is in two tables with different headers."""
        first_rows: dict[tuple[object, ...], Row] = {}
        for row, fill in self.fills.items():
            trade = (fill.time.date(), fill.symbol, fill.shares, fill.price)
            first = first_rows.setdefault(trade, row)
            if first.table.headers != row.table.headers:
                raise row.error(f"the same trade is on line {first.line}. Keep one of the tables.")


def _trade_tables(share_tables: Sequence[BrokerTable]) -> list[BrokerTable]:
    """Choose the tables that clearly list trades or, failing those, ones that might.

    A table with "order" in its title is chosen only if there is no other.
    """
    tables = [table for table in share_tables if table.lists_trades]
    if not tables:
        tables = [table for table in share_tables if table.lists_trades is None]
    return [table for table in tables if not re.search("(?i)order", table.title)] or tables


def extract_activity(statement: Statement, tickers: SymbolMatcher) -> Activity:
    """Extract a statement's fills and movements of cash. Raise NoTableError if it lists none."""
    share_tables = [table for table in statement.tables if table.lists_shares]
    trade_tables = _trade_tables(share_tables)
    cash_tables = [table for table in statement.tables if not table.lists_shares]
    if not trade_tables and (share_tables or not cash_tables):
        if any(not table.has("date") or table.has("held") for table in share_tables):
            raise NoTableError(
                "it lists holdings, and not trades. Export the account's executions."
            )
        raise NoTableError("it needs a header with the columns date, symbol, shares, price.")

    collector = _ActivityCollector(tickers)
    for table in (*trade_tables, *cash_tables):
        for row in _activity_rows(table):
            symbol = "" if row.is_derivative else tickers.symbol_in_row(row)
            with tickers.skip_errors_if_untraded(symbol):
                if table in cash_tables and _classify(row) in ("buy", "sell") and not trade_tables:
                    raise row.error("it is a trade, and no column gives the symbol and quantity.")
                collector.add(row, symbol)
    collector.require_listed_once()
    tickers.require_tickers({fill.symbol: row for row, fill in collector.fills.items()})

    notes = []
    if lines := join_names(sorted(row.line for row in collector.left_out)):
        notes.append(f"Left out, as neither trades of shares nor known cash: lines {lines}.")
    return Activity(
        fills=sorted(collector.fills.values(), key=lambda fill: fill.time),
        cash=sorted(collector.cash, key=lambda entry: entry.time),
        span=(min(collector.times), max(collector.times)) if collector.times else None,
        lists_trades=bool(trade_tables),
        notes=(*notes, *tickers.notes),
    )


def read_activity(file: File, reading: ReaderSettings, tickers: SymbolMatcher) -> Activity:
    """Read the fills and movements of cash in a broker's file. Errors name the file."""
    with path_in_errors(file):
        return extract_activity(read_statement(file, reading), tickers)
