"""Chain a download on to a symbol's stored prices, and find what has changed in between.

A vendor rescales a symbol's whole history after each split and dividend, but stored prices never
change. The bars that both have give the factor between them:

    stored close = factor * downloaded close

New bars are stored at that factor, beside their real closes. A step in the ratio of the real close
to the stored one is then a split or a dividend.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.feeds import FIELDS, REAL_CLOSE, format_moment
from kalmanbt.journal._facts import Adjustment
from kalmanbt.numerics import Bools, Floats

# Open, high, low and close are scaled. Volume is not.
_PRICE_FIELDS = FIELDS[:4]
# This many of the last overlapping bars decide the factor.
_DECIDING_BARS = 10
# Vendors keep adjusted prices in single precision, and work them out anew for each download.
_LEAST_TOLERANCE = 2e-5
_GREATEST_TOLERANCE = 0.01
# How many of the latest prices are examined to see how a source rounds, and to how many decimals.
_ROUNDING_BARS = 50
_MOST_DECIMALS = 6
# The tolerance where there is only the noise of floating point.
_EXACT_TOLERANCE = 1e-9

# Splits, as new shares for one old. Only the usual ones are recognised together with a dividend.
_FRACTIONAL_SPLITS = [new / old for new, old in permutations(range(1, 6), 2)]
_USUAL_SPLITS = [
    ratio**power for ratio in (1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 50) for power in (1, -1)
]
# A split with |log(ratio)| below this cannot be told from an ordinary move of the price.
LEAST_VISIBLE_SPLIT = 0.15
# Dividends, as fractions of the price.
_USUAL_DIVIDEND = 0.05
_LARGEST_DIVIDEND = 0.25
# A split or dividend that the user recorded is the one that the prices show within this time.
SAME_EVENT = pd.Timedelta(days=7)


@dataclass
class NewBars:
    """One symbol's new bars, scaled as they are to be stored, and what their download showed.

    `bars` are the download's prices times `factor`. `adjustments` are its splits, dividends and
    corrections. `doubts` are reasons to withhold the orders, and `notes` only inform the user.
    """

    bars: pd.DataFrame
    factor: float
    adjustments: list[Adjustment] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _rounding_errors(prices: Floats) -> Floats:
    """Bound how far rounding may have moved each price, as a fraction of it.

    The number of decimals is read from the prices. If they do not look rounded, the bound is 0.
    """
    for decimals in range(_MOST_DECIMALS + 1):
        if len(prices) > 1 and np.allclose(prices, prices.round(decimals), rtol=0, atol=1e-9):
            # Whole numbers in a short file are more likely chance than rounding.
            return np.asarray(0.5 * 10.0 ** -max(decimals, 2) / np.abs(prices))
    return np.zeros(len(prices))


def _tolerance(*columns: Floats) -> float:
    """Return the relative difference between these columns of prices that rounding can explain."""
    recent = (column[column > 0][-_ROUNDING_BARS:] for column in columns)
    total_error = sum(float(_rounding_errors(prices).max(initial=0.0)) for prices in recent)
    return min(max(_LEAST_TOLERANCE, total_error), _GREATEST_TOLERANCE)


def _split_and_dividend(step: float, tolerance: float) -> tuple[float, float] | None:
    """Explain a step in the ratio of real to adjusted price as a split, a dividend or both.

        step = (1 - dividend) / split

    Return the split, as new shares for one old, and the dividend, as a fraction of the price.
    Return None if no plausible pair fits.
    """
    whole_split = round(1 / step) if step < 1 else 1 / round(step)
    for split in (1.0, whole_split, *_FRACTIONAL_SPLITS):
        if abs(split * step - 1) <= tolerance:
            return float(split), 0.0
    for split in _USUAL_SPLITS:
        dividend = 1 - split * step
        if 0 < dividend < _USUAL_DIVIDEND:
            return float(split), dividend
    if 0 < 1 - step < _LARGEST_DIVIDEND:
        return 1.0, 1 - step
    return None


def shows_split(move: float, ratio: float) -> bool:
    """Whether a price's move looks more like a split of `ratio` for 1 than like no split.

    `move` is the price over the one before, so a split of 2 for 1 gives a move near 0.5.
    """
    return move > 0 and abs(math.log(move * ratio)) < abs(math.log(move))


class _Overlap:
    """The bars that a symbol's stored prices and its download both have.

    `stored` and `downloaded` are the closes on those `dates` that the model would see, and
    `stored_real` and `downloaded_real` are the real ones. Bars with no positive close are left out.
    """

    def __init__(self, symbol: str, stored: pd.DataFrame, download: pd.DataFrame) -> None:
        self.symbol = symbol
        self.has_real_closes = not download["close"].equals(download[REAL_CLOSE])

        # Each stored bar's row in the download, or -1.
        rows = download.index.get_indexer(stored.index)
        stored_closes = stored[["close", REAL_CLOSE]].to_numpy()
        downloaded_closes = download[["close", REAL_CLOSE]].to_numpy()
        is_usable = (rows >= 0) & (stored_closes[:, 0] > 0) & (downloaded_closes[rows, 0] > 0)

        self.exists = bool((rows >= 0).any())
        self.dates = stored.index[is_usable]
        self.stored, self.stored_real = stored_closes[is_usable].T
        self.downloaded, self.downloaded_real = downloaded_closes[rows[is_usable]].T
        self.tolerance = _tolerance(downloaded_closes[:, 0], stored_closes[:, 1])

    def _agrees_at(self, factor: float) -> Bools:
        """Mark the bars whose downloaded close, times `factor`, is the stored close."""
        return np.asarray(np.abs(factor * self.downloaded / self.stored - 1) <= self.tolerance)

    def find_factor(self, previous: float) -> float | None:
        """Find the factor that turns the download's closes into the stored ones.

        The `previous` factor stands if any of the last bars still agrees with it. Otherwise most of
        them must agree on a new one, or the result is None.
        """
        if not len(self.stored) or self._agrees_at(previous)[-_DECIDING_BARS:].any():
            return previous

        candidates = (self.stored / self.downloaded)[-_DECIDING_BARS:]
        agreeing = max(
            (self._agrees_at(candidate) for candidate in candidates),
            key=lambda agrees: agrees[-_DECIDING_BARS:].sum(),
        )
        if 2 * agreeing[-_DECIDING_BARS:].sum() <= len(candidates):
            return None

        factor = float(self.stored[agreeing].sum() / self.downloaded[agreeing].sum())
        split, dividend = _split_and_dividend(previous / factor, self.tolerance) or (1.0, math.nan)
        if dividend == 0:  # A split's own ratio is exact, and the measured one is not.
            return previous * split

        # One bar cannot show a rescaling. A dividend leaves its real close alone.
        is_revised = abs(self.downloaded_real[-1] / self.stored_real[-1] - 1) > self.tolerance
        is_correction = math.isnan(dividend) or (self.has_real_closes and is_revised)
        if len(candidates) == 1 and split == 1 and is_correction:
            return previous
        return factor

    def corrections(self, factor: float) -> list[Adjustment]:
        """List the bars whose downloaded close matches neither the stored nor the real close."""
        is_same = self._agrees_at(factor)
        is_same |= np.abs(self.downloaded / self.stored_real - 1) <= self.tolerance
        if self.has_real_closes:
            is_same |= np.abs(self.downloaded_real / self.stored_real - 1) <= self.tolerance
        changed = zip(self.dates[~is_same], self.downloaded_real[~is_same].tolist(), strict=True)
        return [
            Adjustment(
                date=format_moment(date), kind="correction", symbol=self.symbol, amount=price
            )
            for date, price in changed
        ]


def _factors_by_bar(
    bars: pd.DataFrame, last_stored: pd.Series, factor: float, splits: Sequence[Adjustment]
) -> Floats:
    """Give each new bar its factor, which takes out any recorded split that the download left in.

    Such a split is put on the bar near its date whose move fits it best.
    """
    factors = np.full(len(bars), factor)
    for split in splits:
        ratio = split["amount"]
        closes = pd.Series(np.r_[last_stored["close"], bars["close"] * factors])
        moves = closes.pct_change()[1:] + 1
        is_near = abs(bars.index.tz_localize(None) - pd.Timestamp(split["date"])) <= SAME_EVENT
        jumps = [bar for bar in np.flatnonzero(is_near) if shows_split(moves.iloc[bar], ratio)]
        if jumps:
            best = min(jumps, key=lambda bar: abs(math.log(moves.iloc[bar] * ratio)))
            factors[best:] *= ratio
    return factors


def _add_splits_and_dividends(
    symbol: str, last_stored: pd.Series, new: NewBars, tolerance: float
) -> None:
    """Infer splits and dividends from steps in real close / adjusted close, and add them to `new`.

    A step that fits neither becomes a doubt, a reason to withhold the orders. If the user accepts
    it, it counts as a split.
    """
    bars = new.bars[new.bars["close"] > 0]
    # These begin with the last stored bar, so `real_closes[bar]` is the close before `bar`.
    real_closes = np.r_[last_stored[REAL_CLOSE], bars[REAL_CLOSE]]
    real_over_adjusted = real_closes / np.r_[last_stored["close"], bars["close"]]
    steps = real_over_adjusted[1:] / real_over_adjusted[:-1]

    for bar in np.flatnonzero(np.abs(steps - 1) > tolerance).tolist():
        date = format_moment(bars.index[bar])
        step = float(steps[bar])
        explanation = _split_and_dividend(step, tolerance)
        if explanation is None:
            new.doubts.append(
                f"{symbol}'s prices were rescaled by {step:.6g} on {date}, which is neither a "
                "usual split nor a dividend. If accepted, it counts as a split."
            )

        split, dividend = explanation or (1 / step, 0.0)
        if dividend:
            per_share = dividend * float(real_closes[bar])
            new.adjustments.append(
                Adjustment(date=date, kind="dividend", symbol=symbol, amount=per_share)
            )
        if split != 1:
            new.adjustments.append(Adjustment(date=date, kind="split", symbol=symbol, amount=split))
        if dividend > _USUAL_DIVIDEND:
            new.notes.append(
                f"{symbol}'s dividend on {date} is {dividend:.0%} of its price. If it was paid in "
                f"shares, record it with --split {symbol}={1 / step:.6g} and --dividend {symbol}=0."
            )


def chain_download(
    symbol: str,
    stored: pd.DataFrame,
    download: pd.DataFrame,
    since: pd.Timestamp,
    previous_factor: float,
    recorded_splits: Sequence[Adjustment],
) -> NewBars:
    """Scale the download's bars after `since` so that they continue a symbol's stored bars.

    `since` is the date of the journal's last evening, and `previous_factor` is the one that scaled
    the last download. `recorded_splits` are those that the user has recorded for this symbol.
    """
    overlap = _Overlap(symbol, stored, download)
    bars = download[download.index > since]
    factor = overlap.find_factor(previous_factor)
    last_stored = stored.iloc[-1]

    doubts = []
    if not overlap.exists and len(bars):
        doubts.append(
            f"{symbol}'s prices begin on {format_moment(download.index[0])}, "
            "and the journal's end on "
            f"{format_moment(stored.index[-1])}. They must overlap, "
            "or a split or dividend in between "
            "would go unseen. Download more bars."
        )
        # A symbol that comes back after a halt is only a doubt, so that it stops no others.
        if stored.index[-1] == since:
            raise InputError(doubts[0])
    if factor is None:
        doubts.append(
            f"{symbol}'s last stored bars all differ from the download's, and not by one factor. "
            "Is it the same series? If accepted, the download's returns go on from the last."
        )
        factor = float(overlap.stored[-1] / overlap.downloaded[-1])

    corrections = overlap.corrections(factor)
    if not len(bars):  # Any rescaling will show again, with the bar that it belongs to.
        return NewBars(bars, previous_factor, corrections)

    factors = _factors_by_bar(bars, last_stored, factor, recorded_splits)
    scaled = {name: bars[name] * factors for name in _PRICE_FIELDS if name in bars}
    new = NewBars(bars.assign(**scaled), float(factors[-1]), corrections, doubts)
    if last_stored["close"] > 0 and not doubts:
        rounding = _tolerance(download["close"].to_numpy(), download[REAL_CLOSE].to_numpy())
        is_exact = not overlap.has_real_closes and factor == previous_factor
        tolerance = _EXACT_TOLERANCE if is_exact else overlap.tolerance + rounding
        _add_splits_and_dividends(symbol, last_stored, new, tolerance)
    return new
