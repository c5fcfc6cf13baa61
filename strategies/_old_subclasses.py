"""What exists only so that subclasses written for earlier releases keep working.

Nothing here is needed to understand how a strategy trades.
"""

import inspect
import sys
from collections.abc import Callable, Mapping
from numbers import Real

import backtrader as bt

from kalmanbt import InputError
from kalmanbt.engines.books import Recording
from kalmanbt.feeds import parse_date_span
from kalmanbt.rules import RULE_ROLE
from kalmanbt.settings import BUILT_IN_RULES, check_option
from kalmanbt.user_code import UserClass, attributes_used, is_user_defined, names_used_by

_SIZING = ("leverage", "vol_target", "bars_a_year", "trade_from")
# The parameters that each class gained after its first release. A subclass that is older than one
# may have its own use for the name.
ADDED_PARAMS = {
    "PairsStrategy": (*_SIZING, "rule_params"),
    "CrossoverStrategy": (*_SIZING, "rule", "rule_params", "threshold"),
}
# `close` is left out: it is also every feed's price, and closing a position needs no size.
_ORDERING = {"buy", "sell", "buy_bracket", "sell_bracket", "getsizing", "setsizer"}
_ORDERING |= {"order_target_size", "order_target_value", "order_target_percent"}


class DefaultThreshold(float):
    """Marks a `threshold` that the user did not set: 1, unless the hedge has its own default."""


# A `Result` that 0.3.0 pickled names that class as `_basket._Usual`.
_Usual = DefaultThreshold
sys.modules["kalmanbt.strategies._basket"] = sys.modules[__name__]


class _RecordedMethod:
    """A descriptor that gives a strategy the method `recorded()`, unless the name is in use.

    A line or a later base class's attribute that is called `recorded` is returned instead.
    """

    def __get__(self, strategy: bt.Strategy | None, owner: type) -> object:
        if strategy is None:
            return _recorded
        later_bases = super(KeepsOldSubclassesWorking, strategy)
        for holder in (later_bases, strategy.lines):
            if hasattr(holder, "recorded"):
                return holder.recorded
        return _recorded.__get__(strategy)


def _recorded(strategy: bt.Strategy) -> Recording:
    """After the run, return the first tradable bar, the weights, the lines and what was fitted."""
    recording: Recording = strategy._kalmanbt.recording()
    return recording


class KeepsOldSubclassesWorking(bt.Strategy):
    """The hooks in a strategy's construction, and the one method, that old subclasses rely on."""

    recorded = _RecordedMethod()

    @classmethod
    def donew(cls, *args: object, **kwargs: object) -> tuple[object, ...]:
        """Pass a subclass's `__init__` its own keywords, which Backtrader would take as params."""
        theirs = {name: kwargs.pop(name) for name in init_keywords(cls) & kwargs.keys()}
        strategy, args, kwargs = type(cls).donew(cls, *args, **kwargs)  # type: ignore[attr-defined]
        return strategy, args, kwargs | theirs

    @classmethod
    def dopostinit(cls, strategy: bt.Strategy, /, *args: object, **kwargs: object) -> object:
        """Trade on an indicator that the subclass's `__init__` has put in place of ours."""
        if trader := vars(strategy).get("_kalmanbt"):
            trader.follow_replacements()
        return type(cls).dopostinit(cls, strategy, *args, **kwargs)  # type: ignore[attr-defined]


def subclass_recording(strategy: bt.Strategy) -> Recording | None:
    """Call a subclass's override of `recorded()` and return its `Recording`, or else return None.

    A method of that name counts as an override only if it calls kalmanbt's. Any other is unrelated,
    and is not called.
    """
    if not any(map(_calls_our_recorded, _users_classes(type(strategy)))):
        return None
    if "recorded" in vars(strategy) or not _takes_no_argument(strategy.recorded):
        return None
    recording = strategy.recorded()
    return recording if isinstance(recording, Recording) else None


def _calls_our_recorded(users_class: type) -> bool:
    """Whether a user's class seems to call the `recorded()` that it inherits from kalmanbt.

    It does if its own `recorded` uses that name, or if any method uses both that name and `super`.
    """
    for name, member in vars(users_class).items():
        if inspect.isfunction(member):
            used = inspect.unwrap(member).__code__.co_names
            if "recorded" in used and (name == "recorded" or "super" in used):
                return True
    return False


def _takes_no_argument(method: Callable[..., object]) -> bool:
    try:
        inspect.signature(method).bind()
    except TypeError:
        return False
    return True


def our_base(subclass: type[bt.Strategy]) -> type[bt.Strategy]:
    """Return the nearest of kalmanbt's own classes that a strategy class derives from."""
    return next(base for base in subclass.__mro__ if not is_user_defined(base))


def _added_params(subclass: type[bt.Strategy]) -> set[str]:
    ours = (base for base in subclass.__mro__ if not is_user_defined(base))
    return {name for base in ours for name in ADDED_PARAMS.get(base.__name__, ())}


def init_keywords(subclass: type[bt.Strategy]) -> set[str]:
    """Return the names in `ADDED_PARAMS` that are also keywords of a subclass's own `__init__`."""
    return _added_params(subclass) & inspect.signature(subclass.__init__).parameters.keys()


def _users_classes(subclass: type[bt.Strategy]) -> list[type]:
    return [base for base in subclass.__mro__ if is_user_defined(base)]


def declared_params(subclass: type[bt.Strategy]) -> set[str]:
    """Return the names in `ADDED_PARAMS` that a subclass lists in `params` of its own."""
    classes = _users_classes(subclass)
    return {name for name in _added_params(subclass) for each in classes if _declares(each, name)}


def sets_brokers_leverage(subclass: type[bt.Strategy]) -> bool:
    """Whether a subclass declares `leverage`, and may mean it only for the broker's margin."""
    if "leverage" not in declared_params(subclass):
        return False
    used = attributes_used(_users_classes(subclass))
    return "leverage" in used and bool(used & {"setcommission", "addcommissioninfo"})


def users_own_params(
    subclass: type[bt.Strategy], values: Mapping[str, object] = {}
) -> frozenset[str]:
    """Return the names in `ADDED_PARAMS` that we ignore, as a subclass has another use for them.

    A name counts if the subclass declares and reads it, and either its value is not one that we
    accept, or the subclass sizes or places orders itself. So does a keyword of its `__init__`. A
    parameter that it declares and merely logs still sets ours. `values` are those of this run.
    """
    users_classes = _users_classes(subclass)
    declared = declared_params(subclass)
    theirs = set()
    if declared:
        read_by_sizers = declared & names_used_by(_sizers_beside(subclass))
        read = (declared & names_used_by(users_classes)) | read_by_sizers
        defaults = dict(subclass.params._getitems())
        given = defaults | dict(values)
        accepted = {name for name in read if _accepts(name, defaults) and _accepts(name, given)}
        theirs = read if _places_orders(users_classes) else (read - accepted) | read_by_sizers
    return frozenset(theirs | init_keywords(subclass))


def _declares(strategy: type[bt.Strategy], name: str) -> bool:
    """Whether a class lists a parameter in its own `params`, and does not just inherit it."""
    params = vars(strategy).get("params")
    if not inspect.isclass(params) or name not in vars(params):
        return False
    # Backtrader also copies there the parameters of the class's second and later bases.
    is_copied = any(hasattr(getattr(base, "params", ()), name) for base in strategy.__bases__[1:])
    return not is_copied or vars(params)[name] is not params._getpairsbase()[name]  # type: ignore[attr-defined]


def _sizers_beside(subclass: type[bt.Strategy]) -> list[type]:
    """Return the `bt.Sizer` classes in a subclass's module that use the attribute `strategy`."""
    module = getattr(sys.modules.get(subclass.__module__), "__dict__", {})
    classes = filter(inspect.isclass, module.values())
    sizers = [each for each in classes if issubclass(each, bt.Sizer)]
    return [sizer for sizer in sizers if "strategy" in attributes_used([sizer])]


def _places_orders(users_classes: list[type]) -> bool:
    """Whether these classes call or override one of Backtrader's methods for orders."""
    defined = {name for each in users_classes for name in vars(each)}
    return bool(_ORDERING & (defined | attributes_used(users_classes)))


def _accepts(name: str, params: Mapping[str, object]) -> bool:
    """Whether a parameter's value is one that our parameter of that name can have."""
    value = params[name]
    if name == "bars_a_year":
        return isinstance(value, Real) and float(value) > 0
    if value is None:
        return True
    if name == "rule_params":
        has_own_rule = params["rule"] not in (None, *BUILT_IN_RULES) and _accepts("rule", params)
        return isinstance(value, Mapping) and (has_own_rule or not value)
    try:
        if name == "trade_from":
            parse_date_span(str(value), name)
        elif name == "rule" and not isinstance(value, str):
            UserClass.of(value, RULE_ROLE)
        else:
            check_option(name, value)
    except InputError:
        return False
    return True
