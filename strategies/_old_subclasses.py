"""Which parameters of a subclass are the user's own, though we have since added the same name."""

import inspect
import sys

import backtrader as bt

from kalmanbt.user_code import is_users, mentioned


def _declares(kind: type[bt.Strategy], name: str) -> bool:
    """In its own `params`. Backtrader also copies those of its second and later bases there."""
    params = vars(kind).get("params")
    if not inspect.isclass(params) or name not in vars(params):
        return False
    is_copied = any(hasattr(getattr(base, "params", ()), name) for base in kind.__bases__[1:])
    return not is_copied or vars(params)[name] is not params._getpairsbase()[name]  # type: ignore[attr-defined]


def users_own_params(kind: type[bt.Strategy]) -> frozenset[str]:
    """Of the parameters that we added after a class was released, those that are its subclass's.

    A subclass that declares one and never reads it only changes our default.
    """
    theirs = [base for base in kind.__mro__ if is_users(base)]
    declared = {n for n in kind._kalmanbt_added for base in theirs if _declares(base, n)}
    if declared:
        beside = getattr(sys.modules.get(kind.__module__), "__dict__", {}).values()
        sizers = (item for item in beside if inspect.isclass(item) and issubclass(item, bt.Sizer))
        declared &= mentioned([*theirs, *sizers])
    return frozenset(declared | init_keywords(kind))


def init_keywords(kind: type[bt.Strategy]) -> set[str]:
    return set(kind._kalmanbt_added) & inspect.signature(kind.__init__).parameters.keys()
