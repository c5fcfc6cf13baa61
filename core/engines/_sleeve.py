"""A sleeve: one trading idea, which gives a signal and a weight for each of its legs."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from kalmanbt import InputError
from kalmanbt.feeds import Market
from kalmanbt.filters import Method, check_basket, resolve_method
from kalmanbt.rules import TradingRule
from kalmanbt.settings import ACCOUNT, FOR_METHODS, Scope, Settings, check_option
from kalmanbt.user_code import UserClass

# The rule's options that may have another value in each lane of one batch.
RULE_LEVELS = ("z_window", "threshold", "exit_z", "stop_z", "stop_loss", "max_hold")
# The fewest bars on which to check a basket whose filter needs no training.
_BASKET_CHECK_BARS = 252


def method_scopes(
    name: str, used: Collection[str], user_params: Collection[str]
) -> Iterator[Scope]:
    """Yield the `Scope`s from which the user is told of options that a method ignores.

    An ignored option with the name of one of the `user_params` gets a hint to write --param.
    """
    for option in user_params:
        yield Scope(name, [option], used, f"for your own class, write --param {option}=VALUE")
    yield Scope(name, FOR_METHODS, used)


def _first_bar_option(method: Method) -> str:
    """Name the option that sets a method's first tradable bar, or return "" if none does."""
    if method.style.hedged or method.trains:
        return "train"
    return "" if method.first_bars else "window"


class Term(NamedTuple):
    """The dates between which a selected pair trains and trades, as Backtrader's day numbers.

    It trains on the bars from `since` until it `opens`, and at `closes` goes flat for good. The
    defaults are for a sleeve that was not selected, and lasts for the whole market.
    """

    since: float = -math.inf
    opens: float | None = None
    closes: float = math.inf


@dataclass(frozen=True)
class Sleeve:
    """One trading idea: a method and a rule, on a trend's one leg, a pair's two or a basket's more.

    It sees the bars that all its legs have. `first_bar` is the first of them that may be traded;
    those before it train, or warm up. A sleeve with no `symbols` trades the whole market.
    """

    method: Method
    rule: TradingRule
    first_bar: int
    symbols: tuple[str, ...] = ()
    term: Term = Term()

    @classmethod
    def of(
        cls,
        source: object,
        hedged: bool,
        settings: Settings,
        params: Mapping[str, object] | None = None,
    ) -> Self:
        """Build a sleeve for the method that `source` names, from the settings and any `params`.

        The method reads the options, and then any `params` that are not for the rule alone.
        """
        method = resolve_method(source, hedged=hedged)
        params = params or {}
        rule = TradingRule.of(method.style, settings.rule).changed({}, params)
        options = settings.hedge.values() | settings.trend.values()

        method_names = method.code.params if method.code else {}
        rule_names = rule.code.params if rule.code else {}
        method_options = {
            name: value for name, value in options.items() if name not in method_names
        }
        method_params = {
            name: value
            for name, value in params.items()
            if name in method_names or name not in rule_names
        }
        method = method.bound(method_options).bound(method_params)

        first_bar = options.get(_first_bar_option(method), method.first_bars)
        sleeve = cls(method, rule, int(str(first_bar)))
        sleeve.require_unambiguous(params)
        return sleeve

    @property
    def name(self) -> str:
        """The sleeve's symbols, as in `KO/PEP`. It is empty if it trades the whole market."""
        return "/".join(self.symbols)

    def legs_in(self, market: Market) -> list[int]:
        """Find the market's row for each of the sleeve's legs."""
        return [market.symbols.index(symbol) for symbol in self.symbols or market.symbols]

    @property
    def user_code(self) -> tuple[UserClass, ...]:
        """The user's classes that the sleeve runs, as its method or its rule."""
        return tuple(code for code in (self.method.code, self.rule.code) if code is not None)

    @property
    def user_params(self) -> list[str]:
        """The parameter names of the user's classes. In `changed` they hide built-in options."""
        return [name for code in self.user_code for name in code.params]

    @property
    def options(self) -> dict[str, object]:
        """The built-in options of the method and the rule that are in force, by name."""
        user_names = self.method.code.params if self.method.code else {}
        method_options = {
            name: value for name, value in self.method.params.items() if name not in user_names
        }
        option = _first_bar_option(self.method)
        first_bar = {option: self.first_bar} if option and self.term.opens is None else {}
        # The method's options come first in the order, and also win over any of the same name.
        return {**method_options, **first_bar, **self.rule.options, **method_options}

    def scopes(self) -> Iterator[Scope]:
        """Yield the scopes that say which options the sleeve uses, and why it ignores others."""
        name = self.method.name
        options = self.options
        if self.term.opens is not None:
            yield Scope(name, ["train"], reason="selected pairs train on their --formation bars")
        elif self.symbols:
            name = f"{name} on {self.name}"

        yield from self.method.scopes(name)
        yield self.rule.scope(name)
        yield from method_scopes(name, (*options, *ACCOUNT), self.user_params)

    def require_unambiguous(self, names: Mapping[str, object]) -> None:
        """Refuse any of these parameter names that the user's method and rule both have."""
        for name in names:
            if self.user_params.count(name) > 1:
                classes = " and ".join(code.name for code in self.user_code)
                raise InputError(f"{classes} both have a parameter {name!r}. Rename one of them.")

    def changed(self, values: Mapping[str, object]) -> Self:
        """Return a copy with these values of built-in options and of the user's parameters."""
        user_params = self.user_params
        built_in = {name: value for name, value in values.items() if name not in user_params}
        method_names = self.method.code.params if self.method.code else ()
        method_params = {name: values[name] for name in method_names if name in values}

        option = _first_bar_option(self.method)
        first_bar = check_option(option, built_in[option]) if option in built_in else self.first_bar
        return replace(
            self,
            method=self.method.bound(built_in | method_params),
            rule=self.rule.changed(built_in, values),
            first_bar=int(str(first_bar)),
        )

    def require(self, market: Market, traded: int) -> list[str]:
        """Refuse a market or settings that cannot trade for `traded` bars. Return any warnings."""
        legs = len(market.symbols)
        self.method.require(legs, self.first_bar)
        self.rule.check()
        market.require_bars(
            self.first_bar + traded, f"{self.first_bar} to prepare, {traded} to trade"
        )
        if self.method.style.z_scored:
            window = self.rule.settings.z_window
            market.require_bars(window + traded - 1, "to fill the z-score's window")

        if legs <= 2:
            return []
        # A filter that needs no training is judged on the bars that it learns from first.
        bars = self.first_bar if self.method.trains else max(self.first_bar, _BASKET_CHECK_BARS)
        return check_basket(market.log_close[:, :bars], market.symbols)
