"""A sleeve: one trading idea, which gives a signal and a weight for each of its legs."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from kalmanbt import InputError
from kalmanbt.feeds import Market
from kalmanbt.filters import Method, basket_notes, resolve_method
from kalmanbt.rules import TradingRule
from kalmanbt.settings import ACCOUNT, FOR_METHODS, Scope, Settings, checked
from kalmanbt.user_code import UserClass

# Options that may have another value in each lane of one batch.
LEVELS = ("z_window", "threshold", "exit_z", "stop_z", "stop_loss", "max_hold")
_FIRST_BARS = 252


def method_scopes(name: str, used: Collection[str], own: Collection[str]) -> Iterator[Scope]:
    """For a method that uses these options, and whose code has parameters of its `own`."""
    for option in own:
        yield Scope(name, [option], used, f"for your own class, write --param {option}=VALUE")
    yield Scope(name, FOR_METHODS, used)


def _first_bar_option(method: Method) -> str:
    """Empty where no option moves the first bar that may be traded."""
    if method.style.hedged or method.trains:
        return "train"
    return "" if method.first_bars else "window"


class Term(NamedTuple):
    """When a selected pair lives, in Backtrader's day numbers.

    It trains on the bars from `since` until it `opens`, and at `closes` goes flat for good.
    """

    since: float = -math.inf
    opens: float | None = None
    closes: float = math.inf


@dataclass(frozen=True)
class Sleeve:
    """A method and a rule, on a trend's one leg, a pair's two or a basket's more.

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
        """A method reads the options, and then any `params` that the rule does not."""
        method, params = resolve_method(source, hedged=hedged), params or {}
        rule = TradingRule.of(method.style, settings.rule).changed({}, params)
        options = settings.hedge.values() | settings.trend.values()
        own, taken = (code.params if code else {} for code in (method.code, rule.code))
        given = {name: value for name, value in params.items() if name in own or name not in taken}
        method = method.bound({n: v for n, v in options.items() if n not in own}).bound(given)
        first_bar = options.get(_first_bar_option(method), method.first_bars)
        sleeve = cls(method, rule, int(str(first_bar)))
        sleeve.require_unambiguous(params)
        return sleeve

    @property
    def name(self) -> str:
        return "/".join(self.symbols)

    def legs_in(self, market: Market) -> list[int]:
        return [market.symbols.index(symbol) for symbol in self.symbols or market.symbols]

    @property
    def user_code(self) -> tuple[UserClass, ...]:
        return tuple(code for code in (self.method.code, self.rule.code) if code is not None)

    @property
    def user_params(self) -> list[str]:
        """These hide any built-in option of the same name from `changed`."""
        return [name for code in self.user_code for name in code.params]

    @property
    def options(self) -> dict[str, object]:
        """The built-in options in force."""
        theirs, option = (
            self.method.code.params if self.method.code else {},
            _first_bar_option(self.method),
        )
        own = {name: value for name, value in self.method.params.items() if name not in theirs}
        first = {option: self.first_bar} if option and self.term.opens is None else {}
        return {**own, **first, **self.rule.options, **own}

    def scopes(self) -> Iterator[Scope]:
        name, options = self.method.name, self.options
        if self.term.opens is not None:
            yield Scope(name, ["train"], reason="selected pairs train on their --formation bars")
        elif self.symbols:
            name = f"{name} on {self.name}"
        yield from self.method.scopes(name)
        yield self.rule.scope(name)
        yield from method_scopes(name, (*options, *ACCOUNT), self.user_params)

    def require_unambiguous(self, names: Mapping[str, object]) -> None:
        for name in names:
            if self.user_params.count(name) > 1:
                both = " and ".join(code.name for code in self.user_code)
                raise InputError(f"{both} both have a parameter {name!r}. Rename one of them.")

    def changed(self, values: Mapping[str, object]) -> Self:
        hidden = self.user_params
        ours = {name: value for name, value in values.items() if name not in hidden}
        theirs = {
            n: values[n]
            for n in (self.method.code.params if self.method.code else ())
            if n in values
        }
        option = _first_bar_option(self.method)
        first_bar = checked(option, ours[option]) if option in ours else self.first_bar
        return replace(
            self,
            method=self.method.bound(ours | theirs),
            rule=self.rule.changed(ours, values),
            first_bar=int(str(first_bar)),
        )

    def require(self, market: Market, traded: int) -> list[str]:
        """Refuse a market or settings that cannot be run, and return any warnings."""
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
        bars = self.first_bar if self.method.trains else max(self.first_bar, _FIRST_BARS)
        return basket_notes(market.log_close[:, :bars], market.symbols)
