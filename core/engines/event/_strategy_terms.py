"""Settle the costs, fills and cash of a strategy that sets its own on the broker.

Options that the user gave win. For the others, the strategy's own terms apply. A "scheme" is one of
Backtrader's commission schemes, a `CommInfoBase`.
"""

import copy
import math
from collections.abc import Iterable
from dataclasses import replace

import backtrader as bt

from kalmanbt.settings import BPS, AccountSettings, OwnTerms, flag

_MAX_BPS = 10_000
_COST_LABELS = {"cost_bps": "commission", "slippage_bps": "slippage"}


def override_fees(scheme: bt.CommInfoBase, account: AccountSettings) -> bt.CommInfoBase:
    """Copy a strategy's scheme, and replace those of its fees that the user gave as options.

    The copy keeps the strategy's margin, multiplier and leverage.
    """
    overridden = copy.copy(scheme)
    rate = account.cost_bps * BPS

    def commission(size: float, price: float, pseudoexec: bool = True) -> float:
        return float(abs(size) * rate * price * scheme.p.mult)

    def interest_on_longs(data: bt.DataBase, position: bt.Position, moment: object) -> float:
        """Charge the scheme's interest on a long only. The broker charges shorts --borrow-bps."""
        if position.size > 0:
            return float(scheme.get_credit_interest(data, position, moment))
        return 0.0

    if "cost_bps" in account.given:
        overridden._getcommission = overridden.getcommission = overridden.confirmexec = commission
    if "borrow_bps" in account.given:
        overridden.get_credit_interest = interest_on_longs
    return overridden


def _inherits(scheme: bt.CommInfoBase, *methods: str) -> bool:
    """Whether a scheme has Backtrader's own version of all these methods."""
    return all(getattr(type(scheme), name) is getattr(bt.CommInfoBase, name) for name in methods)


def _in_bps(rate: float) -> float:
    return round(float(rate / BPS), 9)


def _describe_commission(scheme: bt.CommInfoBase) -> float | str:
    """Give a scheme's commission in basis points if it is a plain percentage, or else in words."""
    if not _inherits(scheme, "_getcommission", "getcommission"):
        return f"by {type(scheme).__name__}"

    rate = scheme.p.commission
    if rate and scheme._commtype != scheme.COMM_PERC:
        return f"{rate:g} a unit"
    return _in_bps(rate / scheme.p.mult) if 0 <= rate < 1 else f"{rate:g} times the value"


def _describe_features(scheme: bt.CommInfoBase, account: AccountSettings) -> Iterable[str]:
    """Describe a scheme's multiplier, margin, leverage and interest, where they are in effect."""
    params = scheme.p
    margin = 0 if scheme.stocklike else params.margin
    for name, value, default in (
        ("multiplier", params.mult, 1),
        ("margin", margin, 0),
        ("leverage", params.leverage, 1),
    ):
        if value != default:
            yield f"{name} {value:g}"
    if params.interest and (params.interest_long or "borrow_bps" not in account.given):
        yield f"interest {params.interest:.2%} a year"


def _broker_terms(
    broker: bt.BackBroker, schemes: list[bt.CommInfoBase], fill_and_cash: dict[str, object]
) -> dict[str, object]:
    """Return the commission, slippage, fill and cash that the strategy set, by option name."""
    commissions = list(dict.fromkeys(map(_describe_commission, schemes)))
    listed = " or ".join(
        f"{commission:g} bps" if isinstance(commission, float) else commission
        for commission in commissions
    )
    fixed_slippage = broker.p.slip_fixed
    slippage = f"{fixed_slippage:g} a unit" if fixed_slippage else _in_bps(broker.p.slip_perc)
    return {
        "cost_bps": commissions[0] if len(commissions) == 1 else listed,
        **fill_and_cash,
        "slippage_bps": slippage,
    }


def reconcile_terms(
    account: AccountSettings,
    broker: bt.BackBroker,
    schemes: list[bt.CommInfoBase],
    fill_and_cash: dict[str, object],
) -> tuple[AccountSettings, list[str]]:
    """Return the terms that really applied, and notes on those that the strategy set or tried to.

    `schemes` are the strategy's for the feeds that it traded. `fill_and_cash` has the fill and the
    starting cash that it asked for.
    """
    adopted = {}  # The strategy's terms that one of our options can express.
    in_words = {}  # Its costs that none can.
    descriptions = []
    notes = []
    for name, value in _broker_terms(broker, schemes, fill_and_cash).items():
        setting = getattr(account, name)
        is_cost = name in _COST_LABELS
        is_same = value == setting or (
            isinstance(value, float) and math.isclose(value, setting, abs_tol=1e-9)
        )
        if is_same or (is_cost and not value):
            continue

        unit = " bps" if is_cost else ""
        shown = f"{value:g}{unit}" if isinstance(value, float) else value
        label = _COST_LABELS.get(name, name)
        if name in account.given:
            notes.append(f"{flag(name)} replaces the {label} that the strategy sets ({shown}).")
            continue

        descriptions.append(f"{label} {shown}")
        if is_cost and not (isinstance(value, float) and 0 < value < _MAX_BPS):
            in_words[label] = str(shown)
        elif name != "cash" or (isinstance(value, float) and value > 0):
            adopted[name] = value

    all_features = (text for scheme in schemes for text in _describe_features(scheme, account))
    features = list(dict.fromkeys(all_features))
    if descriptions or features:
        listed = ", ".join(descriptions + features)
        notes.append(f"the strategy sets its own terms, which were used: {listed}.")

    own = OwnTerms(in_words.get("commission", ""), in_words.get("slippage", ""), tuple(features))
    return replace(account.changed(adopted), own=own, given=account.given), notes
