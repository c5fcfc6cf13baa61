"""Turn a sleeve and its variations into the starting states that the kernel steps.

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
from kalmanbt.numerics import Columns, Floats, Ints, PerLeg, replace_item, with_columns
from kalmanbt.rules import BuiltInRule, PrecomputedRule, RawScore, RollingScore, custom_signals

# From so many bars on, a run takes longer than the Python around it.
LONG_HISTORY = 20_000
_NO_ROWS = np.zeros((0, 0))
# Few enough numbers worked out beforehand that they are still in the cache when they are read.
_MAX_PRECOMPUTED = 1 << 21


@dataclass(frozen=True)
class Variation:
    """How the runs of a batch differ from the sleeve and the account.

    Attributes:
        filter_of: The number of each run's filter. It rises from 0 in steps of 0 or 1.
        method: The method's parameters that vary, with a value for each filter.
        rule: The parameters of a user's rule that vary, with a value for each run.
        levels: The built-in options of the rule and the account that vary, with a value for each
            run. A 1 for AT_CLOSE makes a run of a next-close account fill at the close instead.
    """

    filter_of: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    method: Columns = field(default_factory=dict)
    rule: Columns = field(default_factory=dict)
    levels: Columns = field(default_factory=dict)


ONE_RUN = Variation()
AT_CLOSE = "at_close"


class PrecomputedFilter(NamedTuple):
    """A stand-in for a filter that was stepped beforehand, which replays its outputs to the kernel.

    Its memory holds the filter's first `rows` outputs, as a flattened (rows, bars) array. `bar` is
    the next one to read.
    """

    rows: float
    bars: float
    bar: float = 0.0

    def step(self, memory: Floats, prices: PerLeg) -> tuple["PrecomputedFilter", PerLeg]:
        """Return the next state and this bar's outputs. The last row stands for any not kept."""
        outputs = prices + (0.0, 0.0, 0.0)  # A reader takes three more outputs than there are legs.
        for row in range(len(outputs)):
            index = int(min(row, self.rows - 1) * self.bars + self.bar)
            outputs = replace_item(outputs, row, memory[index])
        return PrecomputedFilter(self.rows, self.bars, self.bar + 1), outputs


@dataclass(frozen=True)
class Batch:
    """Runs of one sleeve that differ only in numbers, ready to be run in any account.

    `filter`, `score` and `rule` are their starting states. Each field of those is one value, or an
    array with one for each run; the filter's arrays have one for each filter. `memory_size` is how
    many floats of scratch space a filter needs.
    """

    sleeve: Sleeve
    variation: Variation
    filter: FilterState
    memory_size: int
    score: RollingScore | RawScore
    rule: BuiltInRule
    precomputed: Precomputed


def _fits_in_kernel(sleeve: Sleeve, market: Market) -> bool:
    """Whether the kernel could step this sleeve's filter itself, with nothing precomputed."""
    needs_outputs = sleeve.user_code or sleeve.rule.fits_threshold
    return len(market.symbols) <= 2 and not needs_outputs


def max_filters_per_batch(sleeve: Sleeve, market: Market) -> int | None:
    """Return how many filters, or runs of a user's rule, a batch can precompute within memory.

    None means that there is no limit, since nothing is precomputed.
    """
    if _fits_in_kernel(sleeve, market):
        return None
    floats_a_filter = len(market) * (len(market.symbols) + 2)
    return max(_MAX_PRECOMPUTED // floats_a_filter, 1)


def _param_sets(columns: Columns, count: int) -> list[Mapping[str, object]]:
    """Turn an array for each parameter into `count` dictionaries, with a value of each."""
    lists = {name: values.tolist() for name, values in columns.items()}
    return [{name: values[index] for name, values in lists.items()} for index in range(count)]


def _filters_and_windows(sleeve: Sleeve, variation: Variation) -> list[tuple[int, int]]:
    """List each run's filter number and z-score window, which together settle its scores."""
    windows = variation.levels.get("z_window", sleeve.rule.settings.z_window)
    window_of = np.broadcast_to(windows, variation.filter_of.shape).astype(int)
    return list(zip(variation.filter_of.tolist(), window_of.tolist(), strict=True))


def _traded_values(sleeve: Sleeve, outputs: Floats, prices: Floats) -> Floats:
    """Read each bar's traded value, such as the spread, from one filter's (output, bar) array."""
    # As in `PrecomputedFilter`, the last row fills in for the outputs that were not kept.
    rows = [outputs[min(row, len(outputs) - 1)] for row in range(len(prices) + 3)]
    return np.asarray(sleeve.method.style.reader.step(tuple(rows), tuple(prices))[0])


def _fit_thresholds(
    sleeve: Sleeve, variation: Variation, outputs: Floats, prices: Floats
) -> Floats:
    """Fit each run's threshold for --threshold auto. `outputs` are (filter, output, bar)."""
    runs = _filters_and_windows(sleeve, variation)
    training_values = [
        _traded_values(sleeve, filter_outputs, prices)[: sleeve.first_bar]
        for filter_outputs in outputs
    ]
    thresholds = {
        (number, window): sleeve.rule.fitted_threshold(training_values[number], window)
        for number, window in set(runs)
    }
    return np.array([thresholds[run] for run in runs])


def _user_rule_signals(
    sleeve: Sleeve, variation: Variation, outputs: Floats, prices: Floats, start: int
) -> Floats:
    """Run the user's rule for each run, and return the signals as (run, bar)."""
    rule = sleeve.rule
    assert rule.code is not None
    first = max(sleeve.first_bar, start)
    runs = _filters_and_windows(sleeve, variation)
    scores = {
        (number, window): rule.scores(_traded_values(sleeve, outputs[number], prices), window)
        for number, window in set(runs)
    }

    signals = np.zeros((len(runs), prices.shape[1]))
    params = _param_sets(variation.rule, len(runs))
    params_and_scores = zip(params, (scores[run][first:] for run in runs), strict=True)
    signals[:, first:] = custom_signals(rule.code, params_and_scores, rule.min_position)
    return signals


def build_batch(sleeve: Sleeve, market: Market, variation: Variation, start: int) -> Batch:
    """Train a sleeve's filters, precompute what the kernel cannot step, and return the batch.

    `start` is the account's first bar, before which a user's rule is not asked.
    """
    method = sleeve.method
    rule = sleeve.rule
    levels = dict(variation.levels)
    prices = market.prices_for_filter(method.style.on_logs)
    training = prices[:, : sleeve.first_bar]
    filter_count = int(variation.filter_of[-1]) + 1

    is_worth_a_kernel = filter_count > 1 or len(market) >= LONG_HISTORY
    in_lanes = _fits_in_kernel(sleeve, market) and is_worth_a_kernel
    if in_lanes and isinstance(method, BuiltInMethod) and method.takes_arrays:
        stream = method.start(training, **variation.method)
        assert isinstance(stream, CompiledStream)
        state = stream.state
        memory_size = len(stream.memory)
        precomputed = Precomputed(_NO_ROWS, _NO_ROWS)
    else:
        outputs = method.outputs(training, prices, _param_sets(variation.method, filter_count))
        state = PrecomputedFilter(outputs.shape[1], len(market))
        memory_size = 0
        signals = _NO_ROWS
        if rule.code:
            signals = _user_rule_signals(sleeve, variation, outputs, prices, start)
        precomputed = Precomputed(outputs.reshape(len(outputs), -1), signals)
        if rule.fits_threshold:
            levels["threshold"] = _fit_thresholds(sleeve, variation, outputs, prices)

    if rule.code is not None:
        return Batch(
            sleeve, variation, state, memory_size, RawScore(), PrecomputedRule(), precomputed
        )
    rolling = with_columns(RollingScore(rule.settings.z_window), levels)
    score = rolling if method.style.z_scored else RawScore()
    built_in = rule.built_in(rule.threshold, levels)
    return Batch(sleeve, variation, state, memory_size, score, built_in, precomputed)
