"""A score and a rule as the user chose them, from which either engine starts its own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from kalmanbt import InputError, reject_unknown
from kalmanbt.numerics import Columns, Floats, with_columns
from kalmanbt.rules._auto_threshold import auto_threshold
from kalmanbt.rules._signals import (
    BuiltInRule,
    CrossoverRule,
    DriftRule,
    LinearRule,
    RunningRule,
    ThresholdRule,
    ThresholdRuleWithStops,
)
from kalmanbt.rules._styles import Style
from kalmanbt.rules._user_rules import RULE, CustomRule
from kalmanbt.rules._zscore import ScoreStream
from kalmanbt.settings import BUILT_IN_RULES, RuleSettings, Scope, check_options
from kalmanbt.user_code import UserClass

_STOPS = ("stop_z", "stop_loss", "max_hold")
_EXITS = ("exit_z", *_STOPS)


@dataclass(frozen=True)
class TradingRule:
    """How scores become signals. `code` is the user's rule, if the settings name one."""

    style: Style
    settings: RuleSettings
    code: UserClass | None = None

    @classmethod
    def of(
        cls, style: Style, settings: RuleSettings, params: Mapping[str, object] | None = None
    ) -> "TradingRule":
        code = None if settings.rule in BUILT_IN_RULES else UserClass.of(settings.rule, RULE)
        reject_unknown(params or {}, code.params if code else (), "parameter of the rule")
        return cls(style, settings, code and code.bound(params or {}))

    @property
    def options(self) -> dict[str, object]:
        """Those in force."""
        values = {name: getattr(self.settings, name) for name in self.style.options}
        if "threshold" in values:
            values["threshold"] = self.settings.threshold or self.style.threshold
        if self.code is None:
            return values
        kept = {k: v for k, v in values.items() if k not in ("threshold", *_EXITS)}
        return kept | {"rule": self.code.name}

    def scope(self, name: str) -> Scope:
        """Of a pair's rules, only the thresholded one has exits."""
        has_none = self.style.hedged and (self.code or self.settings.rule == "linear")
        return Scope(name, _EXITS if has_none else (), reason="its rule is not --rule threshold")

    @property
    def rehedges(self) -> bool:
        return self.style.rehedges or (self.style.hedged and self.settings.rehedge)

    @property
    def min_position(self) -> float:
        return 0.0 if self.settings.long_only and not self.style.hedged else -1.0

    @property
    def threshold(self) -> float:
        """NaN where it is to be fitted."""
        chosen = self.settings.threshold
        return math.nan if chosen == "auto" else chosen or self.style.threshold

    @property
    def fits_threshold(self) -> bool:
        return self.options.get("threshold") == "auto"

    def changed(self, settings: Mapping[str, object], params: Mapping[str, object]) -> Self:
        code = self.code and self.code.bound(params)
        return replace(self, settings=self.settings.changed(settings), code=code)

    def check(self, levels: bool = False) -> None:
        """A stop that the rule would ignore must not pass for protection.

        `levels` is for a single run. A grid may cross them, and the rule is defined beyond them.
        """
        refusal = self.scope("")._replace(reason="applies to --rule threshold only", refuses=True)
        check_options(self.settings.chosen, [refusal])
        settings, threshold = self.settings, self.options.get("threshold")
        if not (levels and isinstance(threshold, float) and self.style.hedged):
            return
        if "exit_z" in self.options and settings.exit_z >= threshold:
            raise InputError(f"--exit-z must be below --threshold ({threshold:g}).")
        if (settings.stop_z or math.inf) <= threshold:
            raise InputError(f"--stop-z must be above --threshold ({threshold:g}).")

    def scores(self, values: Floats, z_window: int | None = None) -> Floats:
        window = z_window or self.settings.z_window
        return ScoreStream(window).run(values) if self.style.z_scored else values

    def fitted_threshold(self, training_values: Floats, z_window: int | None = None) -> float:
        window = (z_window or self.settings.z_window) if self.style.z_scored else 1
        return auto_threshold(self.scores(training_values, window), window)

    def built_in(self, threshold: float, varied: Columns | None = None) -> BuiltInRule:
        """The starting state. `varied` gives levels that have a value for each run."""
        settings, levels = self.settings, dict(varied or {})
        if self.style.traded == "gap":
            return CrossoverRule(self.min_position)
        if not self.style.hedged:
            return with_columns(DriftRule(threshold, self.min_position), levels)
        if settings.rule == "linear":
            return with_columns(LinearRule(threshold), levels)
        exit_z = settings.exit_z
        if "exit_z" not in self.style.options:
            exit_z = threshold
            levels |= {"exit_z": levels["threshold"]} if "threshold" in levels else {}
        stops = [getattr(settings, name) or math.inf for name in _STOPS]
        if min(stops) == math.inf:
            return with_columns(ThresholdRule(threshold, exit_z), levels)
        return with_columns(ThresholdRuleWithStops(threshold, exit_z, *stops), levels)

    def start(self, threshold: float = math.nan) -> RunningRule:
        """A rule to step in plain Python."""
        if self.code is not None:
            return CustomRule(self.code, self.min_position)
        return self.built_in(threshold)
