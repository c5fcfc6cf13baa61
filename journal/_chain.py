"""Join a download on to a symbol's stored prices, and tell what has changed in between."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.feeds import FIELDS, REAL_CLOSE, stamp
from kalmanbt.journal._facts import Adjustment
from kalmanbt.numerics import Bools, Floats

# The last overlapping bars decide the factor.
_DECIDING_BARS = 10
# Vendors keep adjusted prices in single precision, and work them out anew for each download.
_LEAST_TOLERANCE = 2e-5
_FRACTIONS = [new / old for new, old in permutations(range(1, 6), 2)]
_USUAL_SPLITS = [
    r**side for r in (1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 50) for side in (1, -1)
]
# As shares of the price.
_USUAL_DIVIDEND, _LARGEST_DIVIDEND = 0.05, 0.25
# A split or dividend that the user recorded is the one that the prices show within this time.
SAME_EVENT = pd.Timedelta(days=7)


@dataclass
class Chained:
    """The new `bars` as they are to be stored: the download's prices times `factor`."""

    bars: pd.DataFrame
    factor: float
    found: list[Adjustment] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _rounding(prices: Floats) -> Floats:
    """How far each may be from the price before it was rounded, as a share of it."""
    for decimals in range(7):
        if len(prices) > 1 and np.allclose(prices, prices.round(decimals), 0, 1e-9):
            # Whole numbers in a short file are more likely chance than rounding.
            return np.asarray(0.5 * 10.0 ** -max(decimals, 2) / np.abs(prices))
    return np.zeros(len(prices))


def _tolerance(*columns: Floats) -> float:
    recent = (column[column > 0][-50:] for column in columns)
    rounded = sum(float(_rounding(own).max(initial=0.0)) for own in recent)
    return min(max(_LEAST_TOLERANCE, rounded), 0.01)


def _split_and_dividend(step: float, tolerance: float) -> tuple[float, float] | None:
    """From how a share's real price fell against its adjusted one.

    It gives new shares for one old, and the part of the price that was paid out.
    """
    whole = round(1 / step) if step < 1 else 1 / round(step)
    for ratio in (1.0, whole, *_FRACTIONS):
        if abs(ratio * step - 1) <= tolerance:
            return float(ratio), 0.0
    for ratio in _USUAL_SPLITS:
        if 0 < 1 - ratio * step < _USUAL_DIVIDEND:
            return float(ratio), 1 - ratio * step
    return (1.0, 1 - step) if 0 < 1 - step < _LARGEST_DIVIDEND else None


def shows_split(move: float, ratio: float) -> bool:
    """Whether a price's ratio to the one before is more like that split than like none."""
    return move > 0 and abs(math.log(move * ratio)) < abs(math.log(move))


class _Joint:
    """The bars that a symbol's stored prices and its download both have."""

    def __init__(self, symbol: str, stored: pd.DataFrame, fresh: pd.DataFrame) -> None:
        self.symbol, self.has_real_closes = symbol, not fresh["close"].equals(fresh[REAL_CLOSE])
        places = fresh.index.get_indexer(stored.index)
        old, new = (bars[["close", REAL_CLOSE]].to_numpy() for bars in (stored, fresh))
        kept = (places >= 0) & (old[:, 0] > 0) & (new[places, 0] > 0)
        self.overlaps, self.dates = bool((places >= 0).any()), stored.index[kept]
        (self.old, self.old_real), (self.new, self.new_real) = old[kept].T, new[places[kept]].T
        self.tolerance = _tolerance(new[:, 0], old[:, 1])

    def _sits_at(self, factor: float) -> Bools:
        return np.asarray(np.abs(factor * self.new / self.old - 1) <= self.tolerance)

    def factor(self, before: float) -> float | None:
        """None if the bars do not agree on one."""
        if not len(self.old) or self._sits_at(before)[-_DECIDING_BARS:].any():
            return before
        ratios = (self.old / self.new)[-_DECIDING_BARS:]
        agreeing = max((self._sits_at(r) for r in ratios), key=lambda a: a[-_DECIDING_BARS:].sum())
        if 2 * agreeing[-_DECIDING_BARS:].sum() <= len(ratios):
            return None
        factor = float(self.old[agreeing].sum() / self.new[agreeing].sum())
        ratio, paid = _split_and_dividend(before / factor, self.tolerance) or (1.0, math.nan)
        if paid == 0:
            return before * ratio
        # One bar cannot show a rescaling. A dividend leaves its real close alone.
        is_revised = abs(self.new_real[-1] / self.old_real[-1] - 1) > self.tolerance
        is_correction = math.isnan(paid) or (self.has_real_closes and is_revised)
        return before if len(ratios) == 1 and ratio == 1 and is_correction else factor

    def corrections(self, factor: float) -> list[Adjustment]:
        is_same = self._sits_at(factor) | (np.abs(self.new / self.old_real - 1) <= self.tolerance)
        if self.has_real_closes:
            is_same |= np.abs(self.new_real / self.old_real - 1) <= self.tolerance
        changed = zip(self.dates[~is_same], self.new_real[~is_same].tolist(), strict=True)
        return [
            Adjustment(date=stamp(date), kind="correction", symbol=self.symbol, amount=price)
            for date, price in changed
        ]


def _scales(
    new: pd.DataFrame, last: pd.Series, factor: float, splits: Sequence[Adjustment]
) -> Floats:
    """Each new bar's factor, which takes out any recorded split that the download left in."""
    scales = np.full(len(new), factor)
    for split in splits:
        moves = pd.Series(np.r_[last["close"], new["close"] * scales]).pct_change()[1:] + 1
        near = abs(new.index.tz_localize(None) - pd.Timestamp(split["date"])) <= SAME_EVENT
        jumps = [at for at in np.flatnonzero(near) if shows_split(moves.iloc[at], split["amount"])]
        if jumps:
            best = min(jumps, key=lambda at: abs(math.log(moves.iloc[at] * split["amount"])))
            scales[best:] *= split["amount"]
    return scales


def _explain(symbol: str, last: pd.Series, chained: Chained, tolerance: float) -> None:
    """Add the splits and dividends by which the real closes depart from the stored ones."""
    bars = chained.bars[chained.bars["close"] > 0]
    real = np.r_[last[REAL_CLOSE], bars[REAL_CLOSE]]
    units = real / np.r_[last["close"], bars["close"]]
    steps = units[1:] / units[:-1]
    for at in np.flatnonzero(np.abs(steps - 1) > tolerance).tolist():
        date, step = stamp(bars.index[at]), float(steps[at])
        if (explained := _split_and_dividend(step, tolerance)) is None:
            chained.doubts.append(
                f"{symbol}'s prices were rescaled by {step:.6g} on {date}, which is neither a "
                "usual split nor a dividend. If accepted, it counts as a split."
            )
        ratio, paid = explained or (1 / step, 0.0)
        amounts = {"dividend": paid * float(real[at])} if paid else {}
        amounts |= {"split": ratio} if ratio != 1 else {}
        chained.found += [
            Adjustment(date=date, kind=kind, symbol=symbol, amount=amount)
            for kind, amount in amounts.items()
        ]
        if paid > _USUAL_DIVIDEND:
            chained.notes.append(
                f"{symbol}'s dividend on {date} is {paid:.0%} of its price. If it was paid in "
                f"shares, record it with --split {symbol}={1 / step:.6g} and --dividend {symbol}=0."
            )


def chain(
    symbol: str,
    stored: pd.DataFrame,
    fresh: pd.DataFrame,
    since: pd.Timestamp,
    factor: float,
    splits: Sequence[Adjustment],
) -> Chained:
    """The bars after `since`. `splits` are those that the user has recorded for this symbol."""
    joint, new = _Joint(symbol, stored, fresh), fresh[fresh.index > since]
    now, last, doubts = joint.factor(factor), stored.iloc[-1], []
    if not joint.overlaps and len(new):
        doubts.append(
            f"{symbol}'s prices begin on {stamp(fresh.index[0])}, and the journal's end on "
            f"{stamp(stored.index[-1])}. They must overlap, or a split or dividend in between "
            "would go unseen. Download more bars."
        )
        if stored.index[-1] == since:  # One that comes back after a halt stops no others.
            raise InputError(doubts[0])
    if now is None:
        doubts.append(
            f"{symbol}'s last stored bars all differ from the download's, and not by one factor. "
            "Is it the same series? If accepted, the download's returns go on from the last."
        )
        now = float(joint.old[-1] / joint.new[-1])
    corrections = joint.corrections(now)
    if not len(new):  # The same adjustment will show again, with the bar that it belongs to.
        return Chained(new, factor, corrections)
    scales = _scales(new, last, now, splits)
    scaled = {name: new[name] * scales for name in FIELDS[:4] if name in new}
    chained = Chained(new.assign(**scaled), float(scales[-1]), corrections, doubts)
    if last["close"] > 0 and not doubts:
        rounded = _tolerance(*(fresh[name].to_numpy() for name in ("close", REAL_CLOSE)))
        is_exact = not joint.has_real_closes and now == factor
        _explain(symbol, last, chained, 1e-9 if is_exact else joint.tolerance + rounded)
    return chained
