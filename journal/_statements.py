"""Read a broker's fills and holdings, and keep what concerns the journal's dates and symbols."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from kalmanbt import InputError, join_names
from kalmanbt.brokers import SymbolMatcher, read_activity, read_holdings
from kalmanbt.feeds import format_moment, parse_date_span
from kalmanbt.journal._facts import DAY_PART, Adjustment, Export, Shares, Trade
from kalmanbt.journal._quotes import Quotes
from kalmanbt.reports import shares_text
from kalmanbt.settings import DataSettings
from kalmanbt.storage import File

# A row that is dated further ahead than this is a mistake.
_FURTHEST_AHEAD = pd.Timedelta(days=7)
# The broker's cash may differ from the journal's by this fraction of equity without a note.
_CASH_TOLERANCE = 0.01


def _left_alone_note(names: Sequence[str]) -> str:
    return f"Left alone, since the model does not trade them: {join_names(names, 50)}."


def read_export(
    file: File, quotes: Quotes, settings: DataSettings, mapping: Mapping[str, str]
) -> tuple[Export | None, list[str]]:
    """Read a broker's fills and payments of the model's symbols, from the opening to any --end.

    Return the export, or None if it has nothing from those dates, and notes for the user.
    """
    activity = read_activity(file, settings, SymbolMatcher(quotes.legs, mapping))
    opened = pd.Timestamp(quotes.dates[quotes.first][DAY_PART])
    if settings.end is None:
        end = pd.Timestamp.max
    else:
        end = parse_date_span(settings.end, "end")[1].tz_localize(None)

    notes = list(activity.notes)
    if activity.span is None or activity.span[1] < opened or activity.span[0] > end:
        return None, [*notes, f"{file} has nothing from the journal's dates."]
    first, last = activity.span
    if settings.end is None and last > pd.Timestamp.now() + _FURTHEST_AHEAD:
        raise InputError(f"{file} has a row dated {format_moment(last)}, in the future.")

    fills = [fill for fill in activity.fills if opened <= fill.time <= end]
    # What was paid in by the day of opening is the starting cash.
    cash = [paid for paid in activity.cash if opened < paid.time.normalize() and paid.time <= end]
    if first < opened:
        notes.append(f"The rows of {file} from before the journal was opened are left out.")
    symbols = {fill.symbol for fill in fills} | {paid.symbol for paid in cash}
    if others := sorted(symbols - {"", *quotes.legs}):
        notes.append(_left_alone_note(others))

    export = Export(
        first=format_moment(max(first, opened)),
        last=format_moment(min(last, end.floor("s"))),
        lists_trades=activity.lists_trades,
        fills=[
            Trade(date=format_moment(time), symbol=symbol, shares=shares, price=price, fee=fee)
            for time, symbol, shares, price, fee in fills
            if symbol in quotes.legs
        ],
        cash=[
            Adjustment(date=format_moment(time), kind=kind, symbol=symbol, amount=amount)
            for time, kind, amount, symbol in cash
            if symbol in quotes.legs or (not symbol and kind != "dividend")
        ],
    )
    return export, notes


def read_stated_holdings(
    held: object, quotes: Quotes, settings: DataSettings, mapping: Mapping[str, str]
) -> tuple[Shares, float | None, list[str]]:
    """Read the holdings that the user states. Return the shares, the broker's cash, and notes.

    There are shares for every symbol of the model. The cash is None if the holdings do not give it,
    or if they have other symbols too, since it is then not the journal's alone.
    """
    shares, cash, date, file_notes = read_holdings(
        held, settings, SymbolMatcher(quotes.legs, mapping)
    )
    today = quotes.dates[quotes.last][DAY_PART]
    if date is not None and format_moment(date)[DAY_PART] < today:
        raise InputError(
            f"The holdings are as of {format_moment(date)}, before the bar of {today}, "
            "so they may lack "
            "the last orders. Export them again."
        )

    notes = list(file_notes)
    others = [
        f"{symbol} {shares_text(size)}"
        for symbol, size in shares.items()
        if size and symbol not in quotes.legs
    ]
    if others:
        notes.append(_left_alone_note(others))
        cash = None
    return {symbol: shares.get(symbol, 0.0) for symbol in quotes.legs}, cash, notes


def difference_notes(
    differences: Shares, broker_cash: float | None, cash: float, equity: float
) -> Iterator[str]:
    """Tell the user where their broker's shares or cash differ from the journal's."""
    if differences:
        listed = join_names(f"{symbol} {shares:+,.8g}" for symbol, shares in differences.items())
        yield (
            f"Your holdings differ from the journal's: {listed}. It takes yours, as if the "
            "difference had been dealt at the close. Give --fills for the real prices."
        )
    if broker_cash is not None and abs(broker_cash - cash) > _CASH_TOLERANCE * abs(equity):
        yield (
            f"Your broker shows {broker_cash:,.2f} of cash, and the journal {cash:,.2f}. If you "
            "paid in or took out, tell it with: kalmanbt journal record --deposit"
        )
