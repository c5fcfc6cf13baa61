"""The report of `journal report`: is the account doing what the backtest said?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from kalmanbt.feeds import Market, stamp
from kalmanbt.numerics import Floats
from kalmanbt.reports._content import Record, Section, market_record
from kalmanbt.reports._format import Table, number, percent
from kalmanbt.reports._orders import shares_text
from kalmanbt.reports._report import Report
from kalmanbt.reports.charts import stretches_chart, tracking_chart
from kalmanbt.settings import BPS, AccountSettings, Settings
from kalmanbt.text import counted

_PARTS = {
    "fill_prices": "Fill prices",
    "fees": "Fees",
    "missed_orders": "Missed orders",
    "rest": "The rest",
}
_MEANINGS = (
    "Fill prices and fees are the account's less the model's. Missed orders are shares that were "
    "not held as ordered, and evenings that were skipped. The rest is mostly size: whole shares, "
    "and deposits or dividends that wait for the next trade."
)
_MOST_ROWS, _RARE = 60, 0.05


@dataclass(frozen=True)
class Review:
    """`returns` has each bar's for the `account` and the `model`, and the parts of the difference.

    `stretches` are the backtest's returns over as many bars, before the journal was opened.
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
        """Returns since the opening. Up to each bar, the parts add up to the gap exactly."""
        returns = self.returns.reindex(self.equity.index, fill_value=0.0)
        growth = (1 + returns[["account", "model"]]).cumprod()
        # A bar's difference is earned on the account's growth so far, and then grows as the model.
        earned = returns[list(_PARTS)].mul(growth["account"].shift(fill_value=1.0), axis=0)
        parts = earned.to_numpy(copy=True)
        for bar, change in enumerate(returns["model"].tolist()[1:], 1):
            parts[bar] += parts[bar - 1] * (1 + change)
        return (growth - 1).join(pd.DataFrame(parts, earned.index, earned.columns))

    @cached_property
    def costs(self) -> dict[str, float]:
        """In basis points of the value of the broker's fills."""
        real = self.fills[self.fills["source"] == "broker"]
        value = float((real["shares"].abs() * real["quote"]).sum()) or np.nan
        slipped = float((real["shares"] * (real["price"] - real["quote"])).sum())
        found = {"fees": float(real["fee"].sum()) / value / BPS, "slippage": slipped / value / BPS}
        return found | {
            "real": sum(found.values()),
            "assumed": self.account.cost_bps + self.account.slippage_bps,
        }

    @property
    def rank(self) -> float:
        """The share of the stretches that did worse, with ties counted half."""
        gaps = self.curves["account"].iloc[-1] - self.stretches
        return float(np.mean(np.sign(gaps.round(12)) + 1) / 2) if len(gaps) else np.nan


def _signed(value: float) -> str:
    return ("+" if value >= 5e-5 else "") + percent(value, 2)


def _verdict(review: Review) -> Iterator[str]:
    last, bars, costs = review.curves.iloc[-1], len(review.returns), review.costs
    if not bars:
        yield "The journal has only its first evening, so there is nothing to compare yet."
        return
    gap, largest = last["account"] - last["model"], last[list(_PARTS)].abs().idxmax()
    yield (
        f"Over {counted(bars, 'bar')} the account returned {_signed(last['account'])}, and the "
        f"model {_signed(last['model'])}."
    )
    if abs(gap) >= 5e-5:
        yield (
            f"The gap is {_signed(gap)}. Its largest part is {_PARTS[largest].lower()}, at "
            f"{_signed(last[largest])}."
        )
    if np.isfinite(costs["real"]):
        yield (
            f"Trading has cost {number(costs['real'], 1)} bps, where the backtest assumed "
            f"{costs['assumed']:g}."
        )
    else:
        yield "Every fill is assumed, so this is a paper account. Give --fills for your real costs."
    if not len(review.stretches):
        yield "The backtest before the journal has no stretch this long to compare it with."
        return
    separate = (len(review.stretches) + bars - 1) // bars
    place = f"above {review.rank:.0%}" if review.rank >= 0.5 else f"below {1 - review.rank:.0%}"
    few = f", though only {separate} of those fit end to end" if separate < 1 / _RARE else ""
    yield (
        f"That return is {place} of the backtest's stretches of "
        f"{counted(bars, 'bar')}{few}."
        + (" The backtest rarely did this badly." if review.rank < _RARE else "")
    )


def _latest(title: str, frame: pd.DataFrame, file: str) -> Table:
    def cell(column: str, value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        if column in ("price", "quote", "close"):
            return f"{value:.6g}"
        return (
            ""
            if np.isnan(value)
            else number(value)
            if column in ("fee", "value")
            else shares_text(value)
        )

    shown = frame.tail(_MOST_ROWS)
    rows = [[cell(*pair) for pair in row.items()] for row in shown.to_dict("records")]
    note = f"The last {_MOST_ROWS} of {len(frame):,}. The table {file} has them all."
    note = "None." if frame.empty else note if len(frame) > _MOST_ROWS else ""
    return Table(title, [str(name).title() for name in frame.columns], rows, note)


def journal_report(review: Review, notes: Sequence[str], settings: Settings) -> Report:
    curves, costs, account = review.curves, review.costs, review.account
    last, equity = curves.iloc[-1], float(review.equity.iloc[-1])
    gap = {name: float(last[name]) for name in _PARTS}
    facts = {
        "date": stamp(curves.index[-1]),
        "opened": stamp(curves.index[0]),
        "bars": len(review.returns),
        "evenings": review.evenings,
        "equity": equity,
        "cash": review.cash,
        "deposits": review.deposits,
        "account_return": last["account"],
        "model_return": last["model"],
        "real_cost_bps": costs["real"],
        "assumed_cost_bps": costs["assumed"],
        "percentile": 100 * review.rank,
    }
    rows = {"Model": last["model"]} | {_PARTS[name]: part for name, part in gap.items()}
    rows["Account, time-weighted"] = last["account"]
    bridge = Table("", ["", "Return"], [[name, _signed(part)] for name, part in rows.items()])
    by_kind = {
        "Fees": ("fees", account.cost_bps),
        "Fill prices": ("slippage", account.slippage_bps),
    }
    by_kind["Together"] = "real", costs["assumed"]
    paid = [[name, number(costs[key], 1), number(bps, 1)] for name, (key, bps) in by_kind.items()]
    cost_table = Table("", ["Bps of the value traded", "Real", "Assumed"], paid)
    positions = review.positions[review.positions[["shares", "target"]].any(axis=1)]
    positions = positions.assign(value=positions["shares"] * positions["close"]).reset_index()
    lists = {"positions": positions, "orders": review.orders, "fills": review.fills}
    lists["adjustments"] = review.adjustments
    has_bars, has_stretches = bool(len(review.returns)), bool(len(review.stretches))
    sections = [
        Section(
            "From the model to the account",
            [_MEANINGS],
            [bridge],
            [tracking_chart(review.name, curves, _PARTS)] if has_bars else [],
            in_terminal=True,
        ),
        Section(
            "Cost of trading", tables=[cost_table], in_terminal=bool(np.isfinite(costs["real"]))
        ),
        *(
            [
                Section(
                    "Is this usual?",
                    charts=[
                        stretches_chart(review.stretches, last["account"], len(review.returns))
                    ],
                )
            ]
            if has_stretches
            else []
        ),
        *(
            Section(name.title(), tables=[_latest("", table, name)])
            for name, table in lists.items()
        ),
    ]
    return Report(
        command="journal report",
        title=f"Journal: {review.name}",
        context=[
            f"{facts['opened']} to {facts['date']}, {counted(review.evenings, 'evening')}",
            f"Started with {account.cash:,.0f}, paid in {review.deposits:,.0f}, "
            f"and has {equity:,.0f}",
        ],
        verdict=list(_verdict(review)),
        notes=list(notes),
        _tables=lambda: {
            "summary": pd.DataFrame([facts | gap]),
            "returns": curves.assign(equity=review.equity).rename_axis("date"),
            **lists,
        },
        _sections=sections,
        _json=facts | {"gap": gap} | {n: table.to_dict("records") for n, table in lists.items()},
        _record=Record(settings=settings.values(), data=[market_record(review.market)]),
    )
