"""What the user brings from their broker, as far as it concerns the journal."""

from collections.abc import Iterator, Mapping

import pandas as pd

from kalmanbt import InputError, listing
from kalmanbt.brokers import Tickers, positions_of, read_activity
from kalmanbt.feeds import span, stamp
from kalmanbt.journal._facts import Adjustment, Export, Shares, Trade
from kalmanbt.journal._quotes import Quotes
from kalmanbt.reports import shares_text
from kalmanbt.settings import DataSettings
from kalmanbt.storage import File


def export_in(
    file: File, quotes: Quotes, settings: DataSettings, mapping: Mapping[str, str]
) -> tuple[Export | None, list[str]]:
    """From the day of opening to any --end, and for the model's symbols."""
    activity = read_activity(file, settings, Tickers(quotes.legs, mapping))
    opened = pd.Timestamp(quotes.dates[quotes.first][:10])
    end = (
        pd.Timestamp.max if settings.end is None else span(settings.end, "end")[1].tz_localize(None)
    )
    notes = list(activity.notes)
    if activity.span is None or activity.span[1] < opened or activity.span[0] > end:
        return None, [*notes, f"{file} has nothing from the journal's dates."]
    if settings.end is None and activity.span[1] > pd.Timestamp.now() + pd.Timedelta(days=7):
        raise InputError(f"{file} has a row dated {stamp(activity.span[1])}, in the future.")
    fills = [fill for fill in activity.fills if opened <= fill.time <= end]
    # What was paid in by the day of opening is the starting cash.
    cash = [each for each in activity.cash if opened < each.time.normalize() and each.time <= end]
    if activity.span[0] < opened:
        notes.append(f"The rows of {file} from before the journal was opened are left out.")
    named = {fill.symbol for fill in fills} | {each.symbol for each in cash}
    if others := sorted(named - {"", *quotes.legs}):
        notes.append(f"Left alone, since the model does not trade them: {listing(others, 50)}.")
    export = Export(
        first=stamp(max(activity.span[0], opened)),
        last=stamp(min(activity.span[1], end.floor("s"))),
        lists_trades=activity.lists_trades,
        fills=[
            Trade(date=stamp(time), symbol=symbol, shares=shares, price=price, fee=fee)
            for time, symbol, shares, price, fee in fills
            if symbol in quotes.legs
        ],
        cash=[
            Adjustment(date=stamp(time), kind=kind, symbol=symbol, amount=amount)
            for time, kind, amount, symbol in cash
            if symbol in quotes.legs or not (symbol or kind == "dividend")
        ],
    )
    return export, notes


def stated_in(
    held: object, quotes: Quotes, settings: DataSettings, mapping: Mapping[str, str]
) -> tuple[Shares, float | None, list[str]]:
    """The shares of each of the model's symbols; the cash, if it is all theirs; and notes."""
    shares, cash, date, notes = positions_of(held, settings, Tickers(quotes.legs, mapping))
    today = quotes.dates[quotes.last][:10]
    if date is not None and stamp(date)[:10] < today:
        raise InputError(
            f"The holdings are as of {stamp(date)}, before the bar of {today}, so they may lack "
            "the last orders. Export them again."
        )
    if others := [f"{s} {shares_text(n)}" for s, n in shares.items() if n and s not in quotes.legs]:
        notes += (f"Left alone, since the model does not trade them: {listing(others, 50)}.",)
    return {s: shares.get(s, 0.0) for s in quotes.legs}, None if others else cash, list(notes)


def difference_notes(
    differences: Shares, cash: float | None, own: float, equity: float
) -> Iterator[str]:
    if differences:
        listed = listing(f"{symbol} {shares:+,.8g}" for symbol, shares in differences.items())
        yield (
            f"Your holdings differ from the journal's: {listed}. It takes yours, as if the "
            "difference had been dealt at the close. Give --fills for the real prices."
        )
    if cash is not None and abs(cash - own) > 0.01 * abs(equity):
        yield (
            f"Your broker shows {cash:,.2f} of cash, and the journal {own:,.2f}. If you paid in or "
            "took out, tell it with: kalmanbt journal record --deposit"
        )
