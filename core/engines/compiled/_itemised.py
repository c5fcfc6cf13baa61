"""Books from the compiled account: its totals, told fill by fill by the same formulas."""

from collections.abc import Iterator, Sequence

import numpy as np

from kalmanbt.engines.books import Books, Entry
from kalmanbt.engines.compiled._account import Balance, Terms, trading_cost
from kalmanbt.engines.compiled._netting import Netted
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats
from kalmanbt.rules import borrow_fee, order_sizes
from kalmanbt.settings import AccountSettings


def fills_and_fees(market: Market, account: AccountSettings, run: Netted) -> Iterator[Entry]:
    terms, (cost, slippage, borrow, *_) = Terms.of(account, market), Balance.of(account)
    targets, early = run.targets[: run.last_bar + 1], int(terms.filled_at_last_close)
    is_busy = (targets[1:] != targets[:-1]).any(axis=1) | bool(borrow)
    for bar in (np.flatnonzero(is_busy) + 1).tolist():
        fills, fees, overnight = [], [], targets[bar - 1 + early]
        moved = np.flatnonzero(targets[bar] != targets[bar - 1]).tolist()
        for at, shares in order_sizes(*targets[bar - 1 : bar + 1, moved].tolist()):
            quote = float(terms.fills[moved[at], bar])
            value = abs(shares) * quote, shares * quote
            slipped = trading_cost(0.0, slippage, *value)
            both = trading_cost(cost, slippage, *value)
            price = quote + slipped / shares
            fills.append(Entry(bar - early, moved[at], shares, price, both - slipped, slipped))
        for leg in np.flatnonzero(overnight < 0).tolist():
            if fee := borrow_fee(
                overnight[leg], terms.closes[leg, bar - 1], borrow, terms.days[bar]
            ):
                fees.append(Entry(bar, leg, 0.0, 0.0, borrow=float(fee)))
        yield from (*fills, *fees) if early else (*fees, *fills)


def booked(
    account: AccountSettings,
    first_bar: int,
    equity: Floats,
    entries: Sequence[Entry],
    marks: Sequence[float],
    multipliers: Sequence[float],
) -> Books:
    """Of an account with no deposits. What its entries do not explain is interest."""
    rest = equity[-1] - account.cash - sum(marks) + sum(entry.outlay for entry in entries)
    curves, earned = (equity, equity, 0 * equity), float(rest) if account.has_interest else 0.0
    return Books(account, first_bar, *curves, entries, marks, multipliers, interest=earned)
