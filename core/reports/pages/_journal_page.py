"""The report of `journal report`: is the account doing what the backtest said?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from kalmanbt.feeds import Market, format_moment
from kalmanbt.numerics import Floats
from kalmanbt.reports._content import Record, Section, market_record
from kalmanbt.reports._format import Table, number, percent
from kalmanbt.reports._orders import shares_text
from kalmanbt.reports._report import Report
from kalmanbt.reports.charts import stretches_chart, tracking_chart
from kalmanbt.settings import BPS, AccountSettings, Settings
from kalmanbt.text import format_count

# The parts of the gap between the account's return and the model's: column and label.
_GAP_PARTS = {
    "fill_prices": "Fill prices",
    "fees": "Fees",
    "missed_orders": "Missed orders",
    "rest": "Sizing and other",
}
_GAP_EXPLANATION = (
    "Fill prices and fees are the account's less the model's. Missed orders are shares that were "
    "not held as ordered, and evenings that were skipped. Sizing and other is the remainder: "
    "mostly whole shares, and deposits or dividends that wait for the next trade."
)
_MOST_ROWS = 60
# A return is rare if less than this fraction of the backtest's stretches did worse.
_RARE = 0.05
# A smaller return is shown as 0.00%.
_LEAST_SHOWN = 5e-5


@dataclass(frozen=True)
class JournalReview:
    """A journal's account beside its model, with all that `journal report` shows of them.

    `equity` is by bar since the opening, `cash` is the latest, and `deposits` are the net total.
    `returns` has each later bar's return for the `account` and the `model`, and a column for each
    part of their difference. `stretches` are the backtest's returns over as many bars, before the
    journal was opened. `evenings` counts the dates on which the journal was run.
    """

    name: str
    market: Market
    account: AccountSettings
    equity: pd.Series
    cash: float
    deposits: float
    returns: pd.DataFrame
    stretches: Floats
    positions: pd.DataFrame
    orders: pd.DataFrame
    fills: pd.DataFrame
    adjustments: pd.DataFrame
    evenings: int

    @cached_property
    def curves(self) -> pd.DataFrame:
        """The account's and model's cumulative returns, and their gap split by cause, on each bar.

        The causes add up to the gap. Each bar's difference is scaled by the account's growth so
        far, and from then on compounds at the model's return:

            part[t] = part[t-1] * (1 + model[t]) + difference[t] * account_growth[t-1]
        """
        returns = self.returns.reindex(self.equity.index, fill_value=0.0)
        growth = (1 + returns[["account", "model"]]).cumprod()
        growth_before = growth["account"].shift(fill_value=1.0)
        earned = returns[list(_GAP_PARTS)].mul(growth_before, axis=0)

        parts = earned.to_numpy(copy=True)
        for bar, model_return in enumerate(returns["model"].tolist()[1:], 1):
            parts[bar] += parts[bar - 1] * (1 + model_return)
        return (growth - 1).join(pd.DataFrame(parts, earned.index, earned.columns))

    @cached_property
    def costs_bps(self) -> dict[str, float]:
        """The cost of the broker's fills, in basis points of their value, or NaN if there are none.

        `fees` and `slippage` add up to `real`. `assumed` is the total that the backtest charges.
        """
        real = self.fills[self.fills["source"] == "broker"]
        value = float((real["shares"].abs() * real["quote"]).sum()) or np.nan
        slippage = float((real["shares"] * (real["price"] - real["quote"])).sum())
        parts = {"fees": float(real["fee"].sum()) / value / BPS, "slippage": slippage / value / BPS}
        return parts | {
            "real": sum(parts.values()),
            "assumed": self.account.cost_bps + self.account.slippage_bps,
        }

    @property
    def rank(self) -> float:
        """The fraction of the backtest's equally long periods that the account's return beat.

        A tie counts as half. NaN if the backtest has no period that long.
        """
        gaps = self.curves["account"].iloc[-1] - self.stretches
        return float(np.mean(np.sign(gaps.round(12)) + 1) / 2) if len(gaps) else np.nan


def _signed_percent(value: float) -> str:
    """Format a return as a percentage, with a plus sign if it shows as above zero."""
    return ("+" if value >= _LEAST_SHOWN else "") + percent(value, 2)


def _rank_sentence(review: JournalReview) -> str:
    """Say how the account's return ranks among the backtest's over periods of the same length."""
    if not len(review.stretches):
        return "The backtest before the journal has no stretch this long to compare it with."

    bars = len(review.returns)
    rank = review.rank
    place = f"above {rank:.0%}" if rank >= 0.5 else f"below {1 - rank:.0%}"
    separate = (len(review.stretches) + bars - 1) // bars
    caveat = f", though only {separate} of those fit end to end" if separate < 1 / _RARE else ""
    warning = " The backtest rarely did this badly." if rank < _RARE else ""
    return (
        f"That return is {place} of the backtest's stretches of "
        f"{format_count(bars, 'bar')}{caveat}."
        f"{warning}"
    )


def _verdict(review: JournalReview) -> Iterator[str]:
    """Yield the sentences of a journal's verdict.

    They give the account's and the model's returns, the gap between them, the cost of trading, and
    how the account's return ranks among the backtest's earlier periods.
    """
    bars = len(review.returns)
    if not bars:
        yield "The journal has only its first evening, so there is nothing to compare yet."
        return

    last = review.curves.iloc[-1]
    yield (
        f"Over {format_count(bars, 'bar')} the account returned "
        f"{_signed_percent(last['account'])}, "
        f"and the model {_signed_percent(last['model'])}."
    )

    gap = last["account"] - last["model"]
    if abs(gap) >= _LEAST_SHOWN:
        largest = last[list(_GAP_PARTS)].abs().idxmax()
        yield (
            f"The gap is {_signed_percent(gap)}. Its largest part is "
            f"{_GAP_PARTS[largest].lower()}, at {_signed_percent(last[largest])}."
        )

    costs = review.costs_bps
    if np.isfinite(costs["real"]):
        yield (
            f"Trading has cost {number(costs['real'], 1)} bps, where the backtest assumed "
            f"{costs['assumed']:g}."
        )
    else:
        yield "Every fill is assumed, so this is a paper account. Give --fills for your real costs."
    yield _rank_sentence(review)


def _format_cell(column: str, value: object) -> str:
    """Format a table's cell as a price, as money or as shares, by the name of its column."""
    if not isinstance(value, float):
        return str(value)
    if column in ("price", "quote", "close"):
        return f"{value:.6g}"
    if np.isnan(value):
        return ""
    if column in ("fee", "value"):
        return number(value)
    return shares_text(value)


def _latest_rows(frame: pd.DataFrame, saved_name: str) -> Table:
    """Show a frame's last rows. If there are more, a note names the saved table that has them."""
    rows = [
        [_format_cell(column, value) for column, value in row.items()]
        for row in frame.tail(_MOST_ROWS).to_dict("records")
    ]
    if frame.empty:
        note = "None."
    elif len(frame) > _MOST_ROWS:
        note = f"The last {_MOST_ROWS} of {len(frame):,}. The table {saved_name} has them all."
    else:
        note = ""
    return Table("", [str(name).title() for name in frame.columns], rows, note)


def _gap_section(review: JournalReview) -> Section:
    """Make the section that reconciles the model's return with the account's, cause by cause."""
    last = review.curves.iloc[-1]
    labels = {"model": "Model", **_GAP_PARTS, "account": "Account, time-weighted"}
    rows = [[label, _signed_percent(last[column])] for column, label in labels.items()]
    charts = [tracking_chart(review.name, review.curves, _GAP_PARTS)] if len(review.returns) else []
    return Section(
        "From the model to the account",
        [_GAP_EXPLANATION],
        [Table("", ["", "Return"], rows)],
        charts,
        in_terminal=True,
    )


def _cost_section(review: JournalReview) -> Section:
    """Set the real cost of trading beside the cost that the backtest assumed."""
    costs = review.costs_bps
    figures = [
        ("Fees", costs["fees"], review.account.cost_bps),
        ("Fill prices", costs["slippage"], review.account.slippage_bps),
        ("Total cost", costs["real"], costs["assumed"]),
    ]
    rows = [[label, number(real, 1), number(assumed, 1)] for label, real, assumed in figures]
    table = Table("", ["Bps of the value traded", "Real", "Assumed"], rows)
    return Section("Cost of trading", tables=[table], in_terminal=bool(np.isfinite(costs["real"])))


def journal_report(review: JournalReview, notes: Sequence[str], settings: Settings) -> Report:
    """Build the report that compares a journal's account with its model, and lists its history."""
    curves = review.curves
    last = curves.iloc[-1]
    equity = float(review.equity.iloc[-1])
    gap = {name: float(last[name]) for name in _GAP_PARTS}
    facts = {
        "date": format_moment(curves.index[-1]),
        "opened": format_moment(curves.index[0]),
        "bars": len(review.returns),
        "evenings": review.evenings,
        "equity": equity,
        "cash": review.cash,
        "deposits": review.deposits,
        "account_return": last["account"],
        "model_return": last["model"],
        "real_cost_bps": review.costs_bps["real"],
        "assumed_cost_bps": review.costs_bps["assumed"],
        "percentile": 100 * review.rank,
    }

    positions = review.positions[review.positions[["shares", "target"]].any(axis=1)]
    tables = {
        "positions": positions.assign(value=positions["shares"] * positions["close"]).reset_index(),
        "orders": review.orders,
        "fills": review.fills,
        "adjustments": review.adjustments,
    }
    json_tables = {name: table.to_dict("records") for name, table in tables.items()}

    sections = [_gap_section(review), _cost_section(review)]
    if len(review.stretches):
        chart = stretches_chart(review.stretches, last["account"], len(review.returns))
        sections.append(Section("Is this return usual?", charts=[chart]))
    for name, table in tables.items():
        sections.append(Section(name.title(), tables=[_latest_rows(table, name)]))

    return Report(
        command="journal report",
        title=f"Journal: {review.name}",
        context=[
            f"{facts['opened']} to {facts['date']}, {format_count(review.evenings, 'evening')}",
            f"Started with {review.account.cash:,.0f}, paid in {review.deposits:,.0f}, "
            f"and has {equity:,.0f}",
        ],
        verdict=list(_verdict(review)),
        notes=list(notes),
        _tables=lambda: {
            "summary": pd.DataFrame([facts | gap]),
            "returns": curves.assign(equity=review.equity).rename_axis("date"),
            **tables,
        },
        _sections=sections,
        _json=facts | {"gap": gap} | json_tables,
        _record=Record(settings=settings.values(), data=[market_record(review.market)]),
    )
