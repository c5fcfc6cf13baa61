"""Does each filter fit the prices, and how well does it hedge?"""

import math
from collections.abc import Iterator, Mapping

from kalmanbt import listing
from kalmanbt.analytics import innovation_fit
from kalmanbt.engines import Result
from kalmanbt.reports._comparison import Comparison
from kalmanbt.reports._content import Section
from kalmanbt.reports._format import FILTER_METRICS, Table, metrics_table, number, whole_percent
from kalmanbt.reports.charts import Chart, innovation_chart
from kalmanbt.settings import SELF_TUNING

_MEANING = (
    "A filter fits if its prediction errors, or innovations, are white (none foretells the next) "
    "and as large as it expects. A fit is no promise of profit."
)
_RIGHT = "A right model's innovations have mean 0, deviation 1 and no autocorrelation."
_OWN_HALF_LIFE = (
    " The half-life here is the filter's: a Kalman filter pulls its own spread back within a few "
    "bars, even on random walks. The prices' own is under Cointegration."
)


def _fit(result: Result) -> tuple[bool, bool] | None:
    if "innovation_std" not in result.metrics:
        return None
    return innovation_fit(result.metrics, len(result.equity))


def _findings(result: Result) -> Iterator[str]:
    metrics = result.metrics
    if fit := _fit(result):
        is_white, is_sized = fit
        yield (
            f"{'fits' if all(fit) else 'does not fit'}: its innovations are "
            f"{'white' if is_white else 'not white'} (autocorrelation "
            f"{number(metrics['innovation_worst_autocorrelation'])}), and "
            f"{'of the right size' if is_sized else _wrong_size(metrics)} "
            f"({number(metrics['innovation_std'])} times what it expects)."
        )
    else:
        yield "gives no variance, so its fit cannot be tested."
    if math.isfinite(share := metrics.get("variance_removed", math.nan)):
        change = (
            f"removed {whole_percent(share)} of"
            if share >= 0
            else f"added {whole_percent(-share)} to"
        )
        yield f"Its hedge {change} the variance of {result.symbols[0]}'s returns."


def _wrong_size(metrics: Mapping[str, float]) -> str:
    return "too large" if metrics["innovation_std"] > 1 else "too small"


def _advice(results: list[Result]) -> list[str]:
    failing = [r.method for r in results if not all(_fit(r) or ()) and r.method not in SELF_TUNING]
    hedge, trend = SELF_TUNING
    name, flag = (hedge, "--methods") if "hedge_ratio" in results[0].bars else (trend, "--filter")
    if not failing:
        return []
    beside = next((result for result in results if result.method == name), None)
    if beside is None:
        return [f"In place of {listing(failing)}, try {flag} {name}, which tunes itself."]
    return [f"{name} tunes itself, and does fit."] if all(_fit(beside) or [False]) else []


def fit_table(comparison: Comparison) -> Table | None:
    """In brief, for the terminal."""
    results = [r for r in comparison.results if _fit(r) or "variance_removed" in r.metrics]
    if not results:
        return None
    rows = [
        [
            title,
            *("n/a" if (fit := _fit(r)) is None else "yes" if fit[at] else "no" for r in results),
        ]
        for at, title in enumerate(["Errors are white", "Of the right size"])
    ]
    if "variance_removed" in results[0].metrics:
        shares = (whole_percent(r.metrics.get("variance_removed")) for r in results)
        rows.append([f"{results[0].symbols[0]}'s variance hedged", *shares])
    header = ["Does the filter fit?", *(result.method for result in results)]
    return Table("", header, rows, " ".join(_advice(results)))


def fit_sections(comparison: Comparison) -> Iterator[Section]:
    if (table := fit_table(comparison)) is None:
        return
    results = [result for result in comparison.results if result.method in table.header]
    sentences = [f"{result.method} {' '.join(_findings(result))}" for result in results]
    yield Section("Do the filters fit?", [_MEANING, *sentences], [table], in_terminal=True)
    runs = {result.method: result.metrics for result in results}
    note = _RIGHT + (_OWN_HALF_LIFE if any("half_life" in each for each in runs.values()) else "")
    caption = "Prediction errors, in the filter's own standard deviations."
    chart = Chart("innovations", caption, innovation_chart, comparison)
    charts = [chart] if comparison.having("innovation") else []
    yield Section("Filter diagnostics", [], [metrics_table(runs, FILTER_METRICS, note)], charts)
