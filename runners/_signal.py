"""`signal`: the position to hold after the latest bar."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from kalmanbt._errors import InputError
from kalmanbt._options import EXECUTION, PAIRS, TREND
from kalmanbt.feeds._load import Progress, on_clock_of
from kalmanbt.feeds._market import Market
from kalmanbt.feeds._series import stamp
from kalmanbt.reports._content import Record, Section, market_record
from kalmanbt.reports._format import Table, number
from kalmanbt.reports._report import Report
from kalmanbt.rules._sizing import target_shares
from kalmanbt.rules._spread import leg_weights
from kalmanbt.runners import _setup
from kalmanbt.runners.recipes._recipe import StrategyRecipe

_SIDES = {1: "long", 0: "flat", -1: "short"}


def _is_stale(market: Market) -> bool:
    """Whether a newer bar should exist by now, allowing for weekends and a holiday."""
    last, frequency = market.index[-1], market.frequency
    now = on_clock_of(pd.Timestamp.now("UTC"), market.index)
    if frequency.days_apart > 1 or frequency.trades_weekends:
        allowed = (
            3 * frequency.days_apart if frequency.days_apart <= 1 else 2 * frequency.days_apart
        )
        return bool(now - last > pd.Timedelta(days=allowed))
    return bool(np.busday_count(last.date(), now.date()) > (2 if frequency.days_apart == 1 else 1))


def _action(before: float, now: float) -> str:
    if before == now:
        return "hold" if now else "stay flat"
    if before * now:
        return "resize" if before * now > 0 else "reverse"
    return "enter" if now else "exit"


def signal(
    *symbols: Any,
    data: Any = None,
    method: Any = None,
    params: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Report:
    """What the backtest decides on its last bar, for a pair or one symbol.

    The shares are those of a position opened at the last close with `cash`.
    """
    options = _setup.accept(options, PAIRS, TREND, EXECUTION)
    market, (recipe, *others) = _setup.pair_or_trend(
        symbols, data, method, options, params, progress
    )
    if others or isinstance(recipe, StrategyRecipe):
        raise InputError("signal takes one hedge method or trend filter, such as kalman.")
    _setup.single_runs([recipe], market, traded=1)
    result = recipe.backtest(market)
    signals, last, date = (
        result.bars["signal"].to_numpy(),
        result.bars.iloc[-1],
        stamp(market.index[-1]),
    )
    closes, held = market.close[:, -1].tolist(), float(signals[-1])
    weights, stake = leg_weights(last.get("hedge_ratio", 0.0)), held * options["cash"]
    targets = target_shares(stake, weights, (closes[0], closes[-1]), options["whole_shares"])
    shares = {
        symbol: float(size) + 0.0 for symbol, size in zip(market.symbols, targets, strict=False)
    }
    since = market.index[np.flatnonzero(np.diff(np.sign(signals), prepend=np.nan))[-1]]
    lines = {key: float(last[key]) for key in ("hedge_ratio", "zscore", "estimate") if key in last}
    side, action, stale = _SIDES[int(np.sign(held))], _action(signals[-2], held), _is_stale(market)
    decision = {
        "date": date,
        "method": result.method,
        "side": side,
        "signal": held,
        "action": action,
    }
    decision |= {"since": stamp(since), **{k.replace("zs", "z_s"): v for k, v in lines.items()}}
    position = pd.DataFrame(
        {"shares": shares, "close": dict(zip(market.symbols, closes, strict=True))}
    )
    position["value"] = position["shares"] * position["close"]
    labels = {"hedge_ratio": "hedge ratio", "zscore": "z-score", "estimate": "estimate"}
    readings = ", ".join(f"{labels[key]} {number(value, 4)}" for key, value in lines.items())
    rows = [
        [s, number(r.shares, 4), f"{r.close:.8g}", number(r.value, 2)]
        for s, r in position.iterrows()
    ]
    table = Table(
        f"Position for {options['cash']:,.0f} of cash", ["Symbol", "Shares", "Close", "Value"], rows
    )
    warning = f"The data is stale: its last bar is {date}. Update the file, or use --refresh."
    return Report(
        command="signal",
        title=f"Signal: {result.method} on {market.name}",
        context=[market.describe()],
        verdict=[f"After the bar of {date}: {side} ({action}), since {stamp(since)}; {readings}."],
        notes=[
            *[warning] * stale,
            *market.notes,
            *result.notes,
            *_setup.unused_notes([recipe], options),
        ],
        _tables=lambda: {
            "summary": pd.DataFrame([decision]),
            "position": position.rename_axis("symbol"),
        },
        results=[result],
        _sections=[Section("Position", tables=[table], in_terminal=True)],
        _json=decision
        | {"symbols": market.symbols, "shares": shares, "cash": options["cash"], "stale": stale},
        _record=Record(settings=options, data=[market_record(market)]),
    )
