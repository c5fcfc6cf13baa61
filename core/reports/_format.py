"""Formatting numbers and tables for people to read, and the label of each metric."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeGuard

# A long history can compound to a hundred digits, so numbers this large get an exponent.
_EXPONENT_FROM = 1e12
# Any less would be shown as +0.0%.
_SMALLEST_GAIN = 0.0005
_MAX_SLUG_LENGTH = 40


@dataclass(frozen=True)
class Table:
    """A table of plain text, ready to be shown in a terminal, in HTML or in Markdown.

    The first cell of each row is its label, and `note` goes underneath. `shades` may give a tint
    in HTML for each cell after the label, from -1 (red) to 1 (blue).
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    shades: Sequence[Sequence[float]] = ()


def _is_finite(value: float | None) -> TypeGuard[float]:
    return value is not None and math.isfinite(value)


def number(value: float | None, digits: int = 2) -> str:
    """Format a number to `digits` decimals, as in "1,234.57". None, NaN and infinity are "n/a"."""
    if not _is_finite(value):
        return "n/a"
    if abs(value) >= _EXPONENT_FROM:
        return f"{value:.2e}"
    rounded = round(value, digits) + 0.0  # Adding zero turns -0.0 into 0.0.
    return f"{rounded:,.{digits}f}"


def whole_number(value: float | None) -> str:
    return number(value, 0)


def one_decimal(value: float | None) -> str:
    return number(value, 1)


def percent(value: float | None, digits: int = 1) -> str:
    """Format a fraction as a percentage: 0.123 is "12.3%"."""
    return number(100 * value, digits) + "%" if _is_finite(value) else "n/a"


def whole_percent(value: float | None) -> str:
    return percent(value, 0)


def signed_percent(value: float | None) -> str:
    """Format a return as a percentage with its sign: 0.123 is "+12.3%"."""
    sign = "+" if _is_finite(value) and value >= _SMALLEST_GAIN else ""
    return sign + percent(value)


def probability(value: float | None) -> str:
    """Format a probability to three decimals, or with an exponent if it is below 0.001."""
    return f"{value:.1e}" if _is_finite(value) and value < 0.001 else number(value, 3)


def setting_text(value: object, digits: int = 5) -> str:
    """Format an option's value as a user would type it. Floats keep `digits` significant digits."""
    if isinstance(value, float):
        return f"{value:.{digits}g}" if math.isfinite(value) else ""
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return str(value)


def params_text(params: Mapping[str, object]) -> str:
    """List parameters with their values, as in "alpha 1e-05, threshold 1.5"."""
    return ", ".join(f"{name} {setting_text(value)}" for name, value in params.items())


# By the name of a metric: its label, and the function that formats its value.
MetricFormats = dict[str, tuple[str, Callable[[float | None], str]]]

ACCOUNT_METRICS: MetricFormats = {
    "total_return": ("Account return", signed_percent),
    "spread_return": ("Spread return", number),
    "cagr": ("CAGR", signed_percent),
    "volatility": ("Volatility", percent),
    "sharpe": ("Sharpe", number),
    "sortino": ("Sortino", number),
    "max_drawdown": ("Max drawdown", percent),
    "max_drawdown_bars": ("Max drawdown length (bars)", whole_number),
    "trades": ("Trades", whole_number),
    "win_rate": ("Win rate", percent),
    "holding_bars": ("Holding time (bars)", one_decimal),
    "turnover": ("Turnover (times a year)", one_decimal),
    "net_exposure": ("Net over gross exposure", whole_percent),
    "gross_exposure": ("Gross exposure, of equity", whole_percent),
    "mean_net_exposure": ("Net exposure, of equity", whole_percent),
    "alpha": ("Alpha (a year)", signed_percent),
    "alpha_t": ("Alpha's t-statistic", one_decimal),
    "beta": ("Beta", number),
    "costs_paid": ("Costs paid", whole_number),
    "interest": ("Interest earned", whole_number),
}
EVIDENCE_METRICS: MetricFormats = {
    "sharpe_low": ("Sharpe, low end of 95% interval", number),
    "sharpe_high": ("Sharpe, high end of 95% interval", number),
    "break_even_bps": ("Break-even cost (bps)", one_decimal),
    "luck_p_value": ("p-value of the method alone, as run", probability),
    "position_part": ("Spread return from positions", number),
    "revision_part": ("Spread return from revisions", number),
}
FILTER_METRICS: MetricFormats = {
    "half_life": ("Half-life of the filter's own spread (bars)", one_decimal),
    "innovation_mean": ("Innovation mean", number),
    "innovation_std": ("Innovation standard deviation", number),
    "innovation_autocorrelation": ("Innovation autocorrelation, lag 1", number),
    "innovation_worst_autocorrelation": ("Strongest autocorrelation, lags 1 to 5", number),
    "variance_removed": ("Variance removed by the hedge", whole_percent),
}
_FINDINGS_METRICS: MetricFormats = {
    "costly_return": ("Return at the tradable cost", signed_percent),
    "late_return": ("Return filled a bar late", signed_percent),
    "tradable_return": ("Return on tradable terms", signed_percent),
    "tradable_sharpe": ("Sharpe on tradable terms", number),
}
_ALL_METRICS = _FINDINGS_METRICS | ACCOUNT_METRICS | EVIDENCE_METRICS | FILTER_METRICS

# Short labels, for tables that have a column, and not a row, for each metric.
HEADINGS = {
    "total_return": "Return",
    "sharpe": "Sharpe",
    "max_drawdown": "Drawdown",
    "trades": "Trades",
    "spread_return": "Spread return",
    "tradable_return": "Cost+delay",
}


def metric_text(name: str, metrics: Mapping[str, float]) -> str:
    """Format the metric `name` of a run in its usual way, or give "n/a" if the run lacks it."""
    _, format_value = _ALL_METRICS[name]
    return format_value(metrics.get(name))


def metrics_table(
    runs: Mapping[str, Mapping[str, float]], formats: MetricFormats, note: str = ""
) -> Table:
    """Make a table with a column for each run, and a row for each of `formats` that any run has."""
    rows = [
        [label, *(metric_text(name, metrics) for metrics in runs.values())]
        for name, (label, _) in formats.items()
        if any(name in metrics for metrics in runs.values())
    ]
    return Table("", ["", *runs], rows, note)


def slug(text: str) -> str:
    """Reduce a user's text to letters, digits and hyphens, which are safe in a file's name."""
    return re.sub("[^a-z0-9]+", "-", text.lower()).strip("-")[:_MAX_SLUG_LENGTH] or "x"
