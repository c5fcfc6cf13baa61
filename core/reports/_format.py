"""Numbers and tables as people read them."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeGuard


@dataclass(frozen=True)
class Table:
    """Cells are plain text. `shades` tints cells in HTML, from -1 (red) to 1 (blue)."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    shades: Sequence[Sequence[float]] = ()


def _known(value: float | None) -> TypeGuard[float]:
    return value is not None and math.isfinite(value)


def number(value: float | None, digits: int = 2) -> str:
    if not _known(value):
        return "n/a"
    # A long history can compound to a hundred digits.
    return f"{value:.2e}" if abs(value) >= 1e12 else f"{round(value, digits) + 0.0:,.{digits}f}"


def percent(value: float | None, digits: int = 1) -> str:
    return number(100 * value, digits) + "%" if _known(value) else "n/a"


def gain(value: float | None) -> str:
    return ("+" if _known(value) and value >= 0.0005 else "") + percent(value)


whole, tenths = partial(number, digits=0), partial(number, digits=1)
whole_percent = partial(percent, digits=0)


def probability(value: float | None) -> str:
    return f"{value:.1e}" if _known(value) and value < 0.001 else number(value, 3)


def setting(value: object, digits: int = 5) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}" if math.isfinite(value) else ""
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def settings_text(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name} {setting(value)}" for name, value in values.items())


Labels = dict[str, tuple[str, Callable[[float | None], str]]]
ACCOUNT_METRICS: Labels = {
    "total_return": ("Account return", gain),
    "spread_return": ("Spread return", number),
    "cagr": ("CAGR", gain),
    "volatility": ("Volatility", percent),
    "sharpe": ("Sharpe", number),
    "sortino": ("Sortino", number),
    "max_drawdown": ("Max drawdown", percent),
    "max_drawdown_bars": ("Its length (bars)", whole),
    "trades": ("Trades", whole),
    "win_rate": ("Win rate", percent),
    "holding_bars": ("Holding time (bars)", tenths),
    "turnover": ("Turnover (times a year)", tenths),
    "net_exposure": ("Net exposure, invested", whole_percent),
    "gross_exposure": ("Gross exposure, of equity", whole_percent),
    "mean_net_exposure": ("Net exposure, of equity", whole_percent),
    "alpha": ("Alpha (a year)", gain),
    "alpha_t": ("Its t-statistic", tenths),
    "beta": ("Beta", number),
    "costs_paid": ("Costs paid", whole),
    "interest": ("Interest earned", whole),
}
EVIDENCE_METRICS: Labels = {
    "sharpe_low": ("Sharpe, 95% interval from", number),
    "sharpe_high": ("Sharpe, 95% interval to", number),
    "break_even_bps": ("Break-even cost (bps)", tenths),
    "luck_p_value": ("p-value as run, and as if the only method", probability),
    "position_part": ("Spread return from positions", number),
    "revision_part": ("Spread return from revisions", number),
}
FILTER_METRICS: Labels = {
    "half_life": ("Half-life of the filter's own spread (bars)", tenths),
    "innovation_mean": ("Innovation mean", number),
    "innovation_std": ("Innovation deviation", number),
    "innovation_autocorrelation": ("Innovation autocorrelation", number),
    "innovation_worst_autocorrelation": ("The strongest at lags 1 to 5", number),
    "variance_removed": ("Variance removed by the hedge", whole_percent),
}
_FINDINGS: Labels = {
    "costly_return": ("Return at the tradable cost", gain),
    "late_return": ("Return filled a bar late", gain),
    "tradable_return": ("Return on tradable terms", gain),
    "tradable_sharpe": ("Sharpe on tradable terms", number),
}
# For tables that have a column, and not a row, for each metric.
HEADINGS = {
    "total_return": "Return",
    "sharpe": "Sharpe",
    "max_drawdown": "Drawdown",
    "trades": "Trades",
    "spread_return": "Spread return",
    "tradable_return": "Cost, delay",
}
METRIC_LABELS = _FINDINGS | ACCOUNT_METRICS | EVIDENCE_METRICS | FILTER_METRICS


def shown(name: str, metrics: Mapping[str, float]) -> str:
    return METRIC_LABELS[name][1](metrics.get(name))


def metrics_table(runs: Mapping[str, Mapping[str, float]], names: Labels, note: str = "") -> Table:
    """A column for each run, and a row for each of `names` that any run has."""
    rows = [
        [METRIC_LABELS[name][0], *(shown(name, metrics) for metrics in runs.values())]
        for name in names
        if any(name in metrics for metrics in runs.values())
    ]
    return Table("", ["", *runs], rows, note)


def slug(text: str) -> str:
    """Users' text as part of a file's name."""
    return re.sub("[^a-z0-9]+", "-", text.lower()).strip("-")[:40] or "x"
