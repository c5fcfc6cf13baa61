"""The sections of a report that say whether each filter fits the prices, and how well it hedges."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from kalmanbt import join_names
from kalmanbt.analytics import innovation_fit
from kalmanbt.engines import Result
from kalmanbt.reports._comparison import Comparison
from kalmanbt.reports._content import Section
from kalmanbt.reports._format import FILTER_METRICS, Table, metrics_table, number, whole_percent
from kalmanbt.reports.charts import Chart, draw_innovations
from kalmanbt.settings import SELF_TUNING

_INTRODUCTION = (
    "A filter fits if its prediction errors, or innovations, are white (none foretells the next) "
    "and as large as it expects. A fit is no promise of profit."
)
_DIAGNOSTICS_NOTE = (
    "A right model's innovations have mean 0, standard deviation 1 and no autocorrelation."
)
_HALF_LIFE_NOTE = (
    " The half-life here is the filter's: a Kalman filter pulls its own spread back within a few "
    "bars, even on random walks. The half-life of the prices is under Cointegration."
)


class _Fit(NamedTuple):
    """Whether a filter's innovations are free of autocorrelation, and as large as it expects."""

    is_white: bool
    is_right_size: bool

    @property
    def passes(self) -> bool:
        return self.is_white and self.is_right_size


def _test_fit(result: Result) -> _Fit | None:
    """Test a result's innovations, or return None if its filter gives no variance to test."""
    if "innovation_std" not in result.metrics:
        return None
    return _Fit(*innovation_fit(result.metrics, len(result.equity)))


def _fit_sentence(result: Result) -> str:
    """Say whether a result's filter fits, with the figures that decide it."""
    fit = _test_fit(result)
    if fit is None:
        return f"{result.method} gives no variance, so its fit cannot be tested."

    autocorrelation = result.metrics["innovation_worst_autocorrelation"]
    deviation = result.metrics["innovation_std"]
    outcome = "fits" if fit.passes else "does not fit"
    whiteness = "white" if fit.is_white else "not white"
    if fit.is_right_size:
        size = "of the right size"
    else:
        size = "too large" if deviation > 1 else "too small"
    return (
        f"{result.method} {outcome}: its innovations are {whiteness} (autocorrelation "
        f"{number(autocorrelation)}), and {size} ({number(deviation)} times what it expects)."
    )


def _fit_paragraph(result: Result) -> str:
    """Say whether a result's filter fits and, if it hedges, how much variance that removed."""
    text = _fit_sentence(result)
    share = result.metrics.get("variance_removed", math.nan)
    if not math.isfinite(share):
        return text
    if share >= 0:
        change = f"removed {whole_percent(share)} of"
    else:
        change = f"added {whole_percent(-share)} to"
    return f"{text} Its hedge {change} the variance of {result.symbols[0]}'s returns."


def _advice(results: list[Result]) -> str:
    """Recommend the self-tuning filter if another filter fails the innovation tests.

    Returns "" if no other fails, or if the self-tuning filter was run and did not pass either.
    """
    fits = {result.method: _test_fit(result) for result in results}
    failing = [
        method
        for method, fit in fits.items()
        if fit is not None and not fit.passes and method not in SELF_TUNING
    ]
    if not failing:
        return ""

    tuned_hedge, tuned_trend = SELF_TUNING
    is_hedged = "hedge_ratio" in results[0].bars
    tuned = tuned_hedge if is_hedged else tuned_trend
    if tuned not in fits:
        flag = "--methods" if is_hedged else "--filter"
        return f"In place of {join_names(failing)}, try {flag} {tuned}, which tunes itself."
    tuned_fit = fits[tuned]
    return f"{tuned} tunes itself, and does fit." if tuned_fit and tuned_fit.passes else ""


def _yes_or_no(answer: bool) -> str:
    return "yes" if answer else "no"


def fit_table(comparison: Comparison) -> Table | None:
    """Tabulate in brief whether each filter fits, and what share of variance its hedge removed.

    There is no table if no method has innovations or a hedge.
    """
    results = [
        result
        for result in comparison.results
        if _test_fit(result) is not None or "variance_removed" in result.metrics
    ]
    if not results:
        return None

    fits = [_test_fit(result) for result in results]
    whiteness = ["n/a" if fit is None else _yes_or_no(fit.is_white) for fit in fits]
    sizes = ["n/a" if fit is None else _yes_or_no(fit.is_right_size) for fit in fits]
    rows = [["Errors are white", *whiteness], ["Errors are the right size", *sizes]]
    if "variance_removed" in results[0].metrics:
        shares = (whole_percent(result.metrics.get("variance_removed")) for result in results)
        rows.append([f"{results[0].symbols[0]}'s variance hedged", *shares])

    header = ["Does the filter fit?", *(result.method for result in results)]
    return Table("", header, rows, _advice(results))


def fit_sections(comparison: Comparison) -> Iterator[Section]:
    """Yield a section that says whether each filter fits, and one with the diagnostics in full."""
    brief_table = fit_table(comparison)
    if brief_table is None:
        return
    results = [result for result in comparison.results if result.method in brief_table.header]
    text = [_INTRODUCTION, *map(_fit_paragraph, results)]
    yield Section("Do the filters fit?", text, [brief_table], in_terminal=True)

    note = _DIAGNOSTICS_NOTE
    if any("half_life" in result.metrics for result in results):
        note += _HALF_LIFE_NOTE
    runs = {result.method: result.metrics for result in results}
    charts = []
    if comparison.results_with("innovation"):
        caption = "Prediction errors, in the filter's own standard deviations."
        charts.append(Chart("innovations", caption, draw_innovations, comparison))
    full_table = metrics_table(runs, FILTER_METRICS, note)
    yield Section("Filter diagnostics", tables=[full_table], charts=charts)
