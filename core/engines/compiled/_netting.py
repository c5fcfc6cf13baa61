"""The compiled portfolio: size each sleeve on the whole account, net their shares, and pay."""

from typing import NamedTuple

import numpy as np

from kalmanbt.engines._financing import Rates, sizing_of
from kalmanbt.engines._scorer import own_equity
from kalmanbt.engines.compiled._stretches import Tracks
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats, Ints, PerLeg, column, compiled, formula
from kalmanbt.rules import (
    Sizing,
    StoppedRule,
    borrow_fee,
    interest,
    position_size,
    rule_step,
    target_shares,
    trading_cost,
)
from kalmanbt.settings import BPS, AccountSettings


class _Terms(NamedTuple):
    """Prices are (bar, symbol). `lag` is the number of bars from a decision to its booking."""

    closes: Floats
    fills: Floats
    days: Floats
    earned: Floats
    paid: Floats
    sizing: Sizing
    cost: float
    slippage: float
    borrow: float
    cash: float
    slots: int
    first_bar: int
    lag: int
    filled_at_last_close: bool
    whole_shares: bool


class _Sleeves(NamedTuple):
    """A row for each track. `places` is the next one that it will read."""

    places: Ints
    signals: Floats
    shares: Floats
    equities: Floats
    profits: Floats
    rules: Floats


class Netted(NamedTuple):
    """`positions` are (bar, symbol), after each bar's fills."""

    equity: Floats
    positions: Floats
    trades: int
    costs_paid: float


@formula
def _settle(terms: _Terms, targets: Floats, bar: int, cash: float) -> tuple[float, float, float]:
    """Cash and equity after a bar's fills, and its costs. `targets` go by the bar of booking."""
    net = gross = fees = value = 0.0
    for symbol in range(targets.shape[1]):
        held, target = targets[bar - 1, symbol], targets[bar, symbol]
        if held != 0 or target != 0:
            bought = (target - held) * terms.fills[bar, symbol]
            net, gross = net + bought, gross + abs(bought)
            overnight = target if terms.filled_at_last_close else held
            last = terms.closes[bar - 1, symbol]
            fees += borrow_fee(overnight, last, terms.borrow, terms.days[bar])
            value += target * terms.closes[bar, symbol]
    paid = trading_cost(terms.cost, terms.slippage, gross, net)
    overnight_cash = cash - net - paid if terms.filled_at_last_close else cash
    cash += interest(overnight_cash, terms.earned[bar], terms.paid[bar]) - net - paid - fees
    return cash, cash + value, paid + fees


@formula
def _mark(
    tracks: Tracks, sleeves: _Sleeves, active: Ints, terms: _Terms, equity: Floats, bar: int
) -> None:
    total = 0.0
    for track in active:
        profit = 0.0
        for leg, symbol in enumerate(tracks.legs[track]):
            move = terms.closes[bar, symbol] - terms.closes[bar - 1, symbol]
            profit += sleeves.shares[track, leg] * move
        sleeves.profits[track], total = profit, total + profit
    for track in active:
        before, profit = sleeves.equities[track], sleeves.profits[track]
        sleeves.equities[track] = own_equity(
            before, profit, total, equity[bar], equity[bar - 1], terms.slots
        )


@formula
def _signal(tracks: Tracks, sleeves: _Sleeves, track: int, place: int) -> float:
    r = sleeves.rules[track]
    if r[0] == 0:
        return float(tracks.values[place])
    before = StoppedRule(r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8])
    rule = rule_step(before, tracks.values[place], sleeves.equities[track], True)
    for field in range(len(rule)):
        r[field] = rule[field]
    return rule.signal


@formula
def _decide(
    like: PerLeg,
    tracks: Tracks,
    sleeves: _Sleeves,
    track: int,
    terms: _Terms,
    equity: float,
    bar: int,
) -> bool:
    """Whether the sleeve enters a trade."""
    place, held = sleeves.places[track], sleeves.shares[track, 0]
    if bar >= tracks.ends[track]:
        sleeves.shares[track] = 0.0
        return False
    if place == tracks.stops[track] or tracks.bars[place] != bar:
        return False
    signal, sleeves.places[track] = _signal(tracks, sleeves, track, place), place + 1
    if signal == sleeves.signals[track] and not tracks.rehedges[track]:
        return False
    weights, closes = column(tracks.weights, place, like), column(tracks.closes, place, like)
    size = position_size(terms.sizing, weights, tracks.closes, tracks.origins[track], place)
    shares = target_shares(
        signal * size / terms.slots * equity, weights, closes, terms.whole_shares
    )
    for leg in range(len(like)):
        sleeves.shares[track, leg] = shares[leg]
    sleeves.signals[track] = signal
    return bool(shares[0] != 0 and shares[0] * held <= 0)


@compiled
def _run(
    like: PerLeg, tracks: Tracks, sleeves: _Sleeves, terms: _Terms, equity: Floats, targets: Floats
) -> tuple[int, int, float]:
    """Fill `equity` and `targets`. Return the last bar run, the trades and their costs."""
    bars, count = len(equity), len(tracks.opens)
    active, seated, begun = np.empty(count, np.int64), 0, 0
    cash, trades, costs = terms.cash, np.zeros(len(targets), np.int64), 0.0
    for bar in range(terms.first_bar, bars):
        if bar > terms.first_bar:
            cash, equity[bar], paid = _settle(terms, targets, bar, cash)
            costs += paid
            if equity[bar] <= 0:
                return bar, trades[: bar + 1].sum(), costs
            _mark(tracks, sleeves, active[:seated], terms, equity, bar)
        while begun < count and tracks.opens[begun] <= bar:
            active[seated], seated, begun = begun, seated + 1, begun + 1
        kept = 0
        for track in active[:seated]:
            trades[bar + terms.lag] += _decide(
                like, tracks, sleeves, track, terms, equity[bar], bar
            )
            for leg, symbol in enumerate(tracks.legs[track]):
                targets[bar + terms.lag, symbol] += sleeves.shares[track, leg]
            if bar < tracks.ends[track]:
                active[kept], kept = track, kept + 1
        seated = kept
    return bars - 1, trades[:bars].sum(), costs


def run_portfolio(
    market: Market, tracks: Tracks, account: AccountSettings, slots: int, first_bar: int
) -> Netted:
    closes, at_last_close = np.ascontiguousarray(market.close.T), account.fill == "close"
    fills = np.roll(closes, 1, axis=0) if at_last_close else closes
    if account.fill == "next-open":
        fills = np.ascontiguousarray(np.where(market.open > 0, market.open, market.close).T)
    rates = Rates.of(account, market) or Rates(*np.zeros((2, len(market))))
    terms = _Terms(
        closes,
        fills,
        np.diff(market.day_numbers, prepend=market.day_numbers[0]),
        *rates,
        sizing_of(account, market),
        account.cost_bps * BPS,
        account.slippage_bps * BPS,
        account.borrow_bps * BPS,
        account.cash,
        slots,
        first_bar,
        1 + account.delay,
        at_last_close,
        account.whole_shares,
    )
    count, width = tracks.legs.shape
    sleeves = _Sleeves(
        tracks.starts.copy(),
        np.zeros(count),
        np.zeros((count, width)),
        np.ones(count),
        np.zeros(count),
        tracks.rules.copy(),
    )
    equity = np.full(len(market), account.cash)
    targets = np.zeros((len(market) + terms.lag, len(market.symbols)))
    last, trades, costs = _run((0.0,) * width, tracks, sleeves, terms, equity, targets)
    equity[last:], targets[last:] = equity[last], targets[last]
    return Netted(equity, targets[int(at_last_close) :][: len(market)], int(trades), costs)
