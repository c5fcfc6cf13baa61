"""Whose terms apply when a strategy sets its own: the user's options win, and the rest are its."""

import copy
import math
from collections.abc import Iterable
from dataclasses import replace

import backtrader as bt

from kalmanbt.settings import BPS, AccountSettings, OwnTerms, flag


def override_fees(scheme: bt.CommInfoBase, account: AccountSettings) -> bt.CommInfoBase:
    """The strategy's scheme, with its margin, multiplier and leverage, and the user's fees."""
    twin, rate = copy.copy(scheme), account.cost_bps * BPS

    def commission(size: float, price: float, pseudoexec: bool = True) -> float:
        return float(abs(size) * rate * price * scheme.p.mult)

    def interest(data: bt.DataBase, position: bt.Position, moment: object) -> float:
        return (
            float(scheme.get_credit_interest(data, position, moment)) if position.size > 0 else 0.0
        )

    if "cost_bps" in account.given:
        twin._getcommission = twin.getcommission = twin.confirmexec = commission
    if "borrow_bps" in account.given:
        twin.get_credit_interest = interest
    return twin


def _is_stock(scheme: bt.CommInfoBase, *methods: str) -> bool:
    return all(getattr(type(scheme), name) is getattr(bt.CommInfoBase, name) for name in methods)


def _in_bps(rate: float) -> float:
    return round(float(rate / BPS), 9)


def _commission(scheme: bt.CommInfoBase) -> float | str:
    """In basis points if it is a plain percentage, and otherwise in words."""
    if not _is_stock(scheme, "_getcommission", "getcommission"):
        return f"by {type(scheme).__name__}"
    rate = scheme.p.commission
    if rate and scheme._commtype != scheme.COMM_PERC:
        return f"{rate:g} a unit"
    return _in_bps(rate / scheme.p.mult) if 0 <= rate < 1 else f"{rate:g} times the value"


def _features(scheme: bt.CommInfoBase, account: AccountSettings) -> Iterable[str]:
    given = scheme.p
    margin = 0 if scheme.stocklike else given.margin
    terms = ("multiplier", given.mult, 1), ("margin", margin, 0), ("leverage", given.leverage, 1)
    yield from (f"{name} {value:g}" for name, value, usual in terms if value != usual)
    if given.interest and (given.interest_long or "borrow_bps" not in account.given):
        yield f"interest {given.interest:.2%} a year"


def reconcile_terms(
    account: AccountSettings,
    broker: bt.BackBroker,
    schemes: list[bt.CommInfoBase],
    found: dict[str, object],
) -> tuple[AccountSettings, list[str]]:
    """The terms that applied, and notes on those that the strategy set or tried to.

    `schemes` are the strategy's for the feeds it traded, and `found` its fill and starting cash.
    """
    commissions = list(dict.fromkeys(map(_commission, schemes)))
    listed = " or ".join(f"{c:g} bps" if isinstance(c, float) else c for c in commissions)
    found = {"cost_bps": commissions[0] if len(commissions) == 1 else listed, **found}
    fixed, share = broker.p.slip_fixed, broker.p.slip_perc
    found["slippage_bps"] = f"{fixed:g} a unit" if fixed else _in_bps(share)
    values, words, chosen, notes = {}, {}, [], []
    for name, value in found.items():
        ours = getattr(account, name)
        is_same = value == ours or (
            isinstance(value, float) and math.isclose(value, ours, abs_tol=1e-9)
        )
        if is_same or (name.endswith("bps") and not value):
            continue
        unit = " bps" if name.endswith("bps") else ""
        shown = f"{value:g}{unit}" if isinstance(value, float) else value
        what = {"cost_bps": "commission", "slippage_bps": "slippage"}.get(name, name)
        if name in account.given:
            notes.append(f"{flag(name)} replaces the {what} that the strategy sets ({shown}).")
            continue
        chosen.append(f"{what} {shown}")
        if name.endswith("bps") and not (isinstance(value, float) and 0 < value < 10_000):
            words[what] = str(shown)
        elif name != "cash" or (isinstance(value, float) and value > 0):
            values[name] = value
    features = list(dict.fromkeys(f for scheme in schemes for f in _features(scheme, account)))
    if chosen or features:
        notes.append(f"it sets its own terms, which were used: {', '.join(chosen + features)}.")
    own = OwnTerms(words.get("commission", ""), words.get("slippage", ""), tuple(features))
    return replace(account.changed(values), own=own, given=account.given), notes
