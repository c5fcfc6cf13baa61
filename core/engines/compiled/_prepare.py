"""From a sleeve to the states that the kernel steps.

Built-in filters of one or two legs run side by side inside the kernel. Any other is stepped over
the whole series first, as is a user's rule, and the kernel reads what they gave. So is a lone
filter on a short history, which spares compiling a kernel for each method.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kalmanbt.engines._sleeve import Sleeve
from kalmanbt.engines.compiled._kernel import Precomputed
from kalmanbt.feeds import Market
from kalmanbt.filters import BuiltInMethod, CompiledStream, FilterState
from kalmanbt.numerics import Columns, Floats, Ints, PerLeg, replaced, with_columns
from kalmanbt.rules import BuiltInRule, PrecomputedRule, RawScore, RollingScore, custom_signals

# From so many bars on, a run takes longer than the Python around it.
LONG_HISTORY = 20_000
_NOTHING = np.zeros((0, 0))
# Few enough numbers worked out beforehand that they are still in the cache when they are read.
_MOST_GIVEN = 1 << 21


@dataclass(frozen=True)
class Variation:
    """How the runs of a batch differ from the sleeve and the account.

    `filter_of` rises from 0 in steps of 0 or 1. `method` has a value for each filter, and the
    others one for each run: `rule` the parameters of a user's rule, `levels` built-in options.
    A level of 1 for AT_CLOSE makes a run of a next-close account fill at the close instead.
    """

    filter_of: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    method: Columns = field(default_factory=dict)
    rule: Columns = field(default_factory=dict)
    levels: Columns = field(default_factory=dict)


ONE_RUN, AT_CLOSE = Variation(), "at_close"


class PrecomputedFilter(NamedTuple):
    """A filter that was stepped beforehand. Its memory holds its first `rows` outputs."""

    rows: float
    bars: float
    bar: float = 0.0

    def step(self, memory: Floats, seen: PerLeg) -> tuple["PrecomputedFilter", PerLeg]:
        outputs = seen + (0.0, 0.0, 0.0)
        for row in range(len(outputs)):
            at = int(min(row, self.rows - 1) * self.bars + self.bar)
            outputs = replaced(outputs, row, memory[at])
        return PrecomputedFilter(self.rows, self.bars, self.bar + 1), outputs


@dataclass(frozen=True)
class Batch:
    """Runs that differ only in numbers, ready for any account.

    Each field of a state is one value or an array with one for each run; the filter's arrays have
    one for each filter. `memory` is the scratch space that a filter needs.
    """

    sleeve: Sleeve
    variation: Variation
    filter: FilterState
    memory: int
    score: RollingScore | RawScore
    rule: BuiltInRule
    given: Precomputed


def _in_kernel(sleeve: Sleeve, market: Market) -> bool:
    needs_outputs = sleeve.user_code or sleeve.rule.fits_threshold
    return len(market.symbols) <= 2 and not needs_outputs


def most_filters(sleeve: Sleeve, market: Market) -> int | None:
    """How many filters, or runs of a user's rule, one batch should hold. None for any number."""
    if _in_kernel(sleeve, market):
        return None
    return max(_MOST_GIVEN // (len(market) * (len(market.symbols) + 2)), 1)


def _each(columns: Columns, count: int) -> list[Mapping[str, object]]:
    lists = {name: values.tolist() for name, values in columns.items()}
    return [{name: values[at] for name, values in lists.items()} for at in range(count)]


def _windows(sleeve: Sleeve, variation: Variation) -> list[tuple[int, int]]:
    """Each run's filter and z-score window, which together settle its scores."""
    windows = variation.levels.get("z_window", sleeve.rule.settings.z_window)
    each = np.broadcast_to(windows, variation.filter_of.shape).astype(int)
    return list(zip(variation.filter_of.tolist(), each.tolist(), strict=True))


def _values(sleeve: Sleeve, outputs: Floats, seen: Floats) -> Floats:
    rows = [outputs[min(row, len(outputs) - 1)] for row in range(len(seen) + 3)]
    return np.asarray(sleeve.method.style.reader.step(tuple(rows), tuple(seen))[0])


def _thresholds(sleeve: Sleeve, variation: Variation, outputs: Floats, seen: Floats) -> Floats:
    runs, first = _windows(sleeve, variation), sleeve.first_bar
    values = {at: _values(sleeve, outputs[at], seen)[:first] for at in range(len(outputs))}
    found = {(at, size): sleeve.rule.fitted_threshold(values[at], size) for at, size in set(runs)}
    return np.array([found[run] for run in runs])


def _signals(
    sleeve: Sleeve, variation: Variation, outputs: Floats, seen: Floats, start: int
) -> Floats:
    rule, first, runs = sleeve.rule, max(sleeve.first_bar, start), _windows(sleeve, variation)
    assert rule.code is not None
    scores = {
        (at, window): rule.scores(_values(sleeve, outputs[at], seen), window)[first:]
        for at, window in set(runs)
    }
    signals = np.zeros((len(runs), seen.shape[1]))
    each = zip(_each(variation.rule, len(runs)), (scores[run] for run in runs), strict=True)
    signals[:, first:] = custom_signals(rule.code, each, rule.min_position)
    return signals


def prepare(sleeve: Sleeve, market: Market, variation: Variation, start: int) -> Batch:
    """`start` is the account's first bar, before which a user's rule is not asked."""
    method, rule, levels = sleeve.method, sleeve.rule, dict(variation.levels)
    seen = market.seen(method.style.on_logs)
    training, given = seen[:, : sleeve.first_bar], Precomputed(_NOTHING, _NOTHING)
    in_lanes = _in_kernel(sleeve, market) and (
        variation.filter_of[-1] > 0 or len(market) >= LONG_HISTORY
    )
    if in_lanes and isinstance(method, BuiltInMethod) and method.takes_arrays:
        stream = method.start(training, **variation.method)
        assert isinstance(stream, CompiledStream)
        state, memory = stream.state, len(stream.memory)
    else:
        filters = _each(variation.method, int(variation.filter_of[-1]) + 1)
        outputs = method.outputs(training, seen, filters)
        state, memory = PrecomputedFilter(outputs.shape[1], len(market)), 0
        signals = _signals(sleeve, variation, outputs, seen, start) if rule.code else _NOTHING
        given = Precomputed(outputs.reshape(len(outputs), -1), signals)
        if rule.fits_threshold:
            levels["threshold"] = _thresholds(sleeve, variation, outputs, seen)
    if rule.code is not None:
        return Batch(sleeve, variation, state, memory, RawScore(), PrecomputedRule(), given)
    rolling = with_columns(RollingScore(rule.settings.z_window), levels)
    score = rolling if method.style.z_scored else RawScore()
    return Batch(
        sleeve, variation, state, memory, score, rule.built_in(rule.threshold, levels), given
    )
