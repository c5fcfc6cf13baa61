"""A sleeve: one idea on one or more legs. Estimator, score, rule; a signal and weights come out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from kalmanbt import InputError
from kalmanbt.feeds import Market
from kalmanbt.filters import Method, basket_notes, resolve_method
from kalmanbt.rules import TradingRule
from kalmanbt.settings import Settings, checked
from kalmanbt.user_code import UserClass

# Options that may have another value in each lane of one batch.
LEVELS = ("z_window", "threshold", "exit_z", "stop_z", "stop_loss", "max_hold")
_FIRST_BARS = 252


@dataclass(frozen=True)
class Sleeve:
    """`first_bar` is the first that may be traded; those before it train, or warm up."""

    method: Method
    rule: TradingRule
    first_bar: int

    @classmethod
    def of(
        cls,
        source: object,
        hedged: bool,
        settings: Settings,
        params: Mapping[str, object] | None = None,
    ) -> Self:
        """A built-in method reads the options, and then any `params` that the rule does not."""
        method, params = resolve_method(source, hedged=hedged), params or {}
        plan = TradingRule.of(method.style, settings.rule).changed({}, params)
        first_bar = settings.hedge.train if hedged else settings.trend.window
        if method.code is None:
            taken = plan.code.params if plan.code else {}
            method = method.bound(settings.hedge.values() | settings.trend.values())
            params = {name: value for name, value in params.items() if name not in taken}
        sleeve = cls(method.bound(params), plan, first_bar)
        sleeve.require_unambiguous(params)
        return sleeve

    @property
    def _first_bar_option(self) -> str:
        return "train" if self.method.style.hedged else "window"

    @property
    def user_code(self) -> tuple[UserClass, ...]:
        return tuple(code for code in (self.method.code, self.rule.code) if code is not None)

    @property
    def user_params(self) -> dict[str, object]:
        """These hide any built-in option of the same name from `changed`."""
        return {name: value for code in self.user_code for name, value in code.params.items()}

    @property
    def options(self) -> dict[str, object]:
        """The built-in options in force."""
        own = self.method.params if self.method.code is None else {}
        return {**own, self._first_bar_option: self.first_bar, **self.rule.options, **own}

    def require_unambiguous(self, names: Mapping[str, object]) -> None:
        for name in names:
            if sum(name in code.params for code in self.user_code) > 1:
                both = " and ".join(code.name for code in self.user_code)
                raise InputError(f"{both} both have a parameter {name!r}. Rename one of them.")

    def changed(self, values: Mapping[str, object]) -> Self:
        hidden = self.user_params
        ours = {name: value for name, value in values.items() if name not in hidden}
        first_bar = ours.get(self._first_bar_option, self.first_bar)
        return type(self)(
            self.method.bound(ours if self.method.code is None else values),
            self.rule.changed(ours, values),
            int(str(checked(self._first_bar_option, first_bar))),
        )

    def require(self, market: Market, traded: int) -> list[str]:
        """Refuse a market or settings that cannot be run, and return any warnings."""
        legs = len(market.symbols)
        self.method.require(legs, self.first_bar)
        self.rule.check()
        market.require_bars(
            self.first_bar + traded, f"{self.first_bar} to prepare, {traded} to trade"
        )
        if self.method.style.on_logs:
            window = self.rule.settings.z_window
            market.require_bars(window + traded - 1, "to fill the z-score's window")
        if legs <= 2:
            return []
        # A filter that needs no training is judged on the bars that it learns from first.
        bars = self.first_bar if self.method.trains else max(self.first_bar, _FIRST_BARS)
        return basket_notes(market.log_close[:, :bars], market.symbols)
