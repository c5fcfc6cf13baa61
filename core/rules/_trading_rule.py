"""The rule as the user configured it, from which either engine starts a running one."""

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
from kalmanbt.rules._user_rules import RULE_ROLE, CustomRule
from kalmanbt.rules._zscore import ScoreStream
from kalmanbt.settings import BUILT_IN_RULES, RuleSettings, Scope, check_options
from kalmanbt.user_code import UserClass

_STOPS = ("stop_z", "stop_loss", "max_hold")
_EXITS = ("exit_z", *_STOPS)


@dataclass(frozen=True)
class TradingRule:
    """The configuration by which a filter's outputs become scores, and the scores signals.

    It holds no state: the rules that step through the bars are in `_signals.py`. `code` is the
    user's rule, if the settings name one.
    """

    style: Style
    settings: RuleSettings
    code: UserClass | None = None

    @classmethod
    def of(
        cls, style: Style, settings: RuleSettings, params: Mapping[str, object] | None = None
    ) -> "TradingRule":
        """Configure a rule. If the settings name a user's class, load it and give it `params`."""
        code = None if settings.rule in BUILT_IN_RULES else UserClass.of(settings.rule, RULE_ROLE)
        reject_unknown(params or {}, code.params if code else (), "parameter of the rule")
        return cls(style, settings, code and code.with_params(params or {}))

    @property
    def options(self) -> dict[str, object]:
        """The rule's options that are in force, by name. A user's rule has no threshold or exit."""
        values = {name: getattr(self.settings, name) for name in self.style.options}
        if "threshold" in values:
            values["threshold"] = self.settings.threshold or self.style.threshold
        if self.code is None:
            return values

        unused = ("threshold", *_EXITS)
        in_force = {name: value for name, value in values.items() if name not in unused}
        return in_force | {"rule": self.code.name}

    def scope(self, name: str) -> Scope:
        """Return a `Scope` with the exit and stop options that this rule ignores.

        For a pair or basket, the linear rule and a user's rule ignore them all.
        """
        ignores_exits = self.style.hedged and (self.code or self.settings.rule == "linear")
        ignored = _EXITS if ignores_exits else ()
        return Scope(name, ignored, reason="its rule is not --rule threshold")

    @property
    def rehedges(self) -> bool:
        """Whether the legs are reset to the current weights on every bar of a trade."""
        return self.style.rehedges or (self.style.hedged and self.settings.rehedge)

    @property
    def min_position(self) -> float:
        """The lowest signal allowed: 0 for a trend with --long-only, and otherwise -1."""
        return 0.0 if self.settings.long_only and not self.style.hedged else -1.0

    @property
    def threshold(self) -> float:
        """The entry threshold, or NaN if it is to be fitted to the training bars."""
        if self.settings.threshold == "auto":
            return math.nan
        return self.settings.threshold or self.style.threshold

    @property
    def fits_threshold(self) -> bool:
        """Whether the entry threshold is fitted to the training bars."""
        return self.options.get("threshold") == "auto"

    def changed(self, settings: Mapping[str, object], params: Mapping[str, object]) -> Self:
        """Return a copy with these built-in `settings`, and these `params` of a user's rule."""
        code = self.code and self.code.with_params(params)
        return replace(self, settings=self.settings.changed(settings), code=code)

    def check(self, levels: bool = False) -> None:
        """Refuse an exit or stop that the rule would ignore, so the user does not rely on it.

        With `levels`, also require exit_z < threshold < stop_z. That is for a single run: a grid
        may put them in any order, and the rule is still defined then.
        """
        refusal = self.scope("")._replace(reason="applies to --rule threshold only", refuses=True)
        check_options(self.settings.chosen, [refusal])

        threshold = self.options.get("threshold")
        if not (levels and isinstance(threshold, float) and self.style.hedged):
            return
        if "exit_z" in self.options and self.settings.exit_z >= threshold:
            raise InputError(f"--exit-z must be below --threshold ({threshold:g}).")
        if (self.settings.stop_z or math.inf) <= threshold:
            raise InputError(f"--stop-z must be above --threshold ({threshold:g}).")

    def scores(self, values: Floats, z_window: int | None = None) -> Floats:
        """Turn a series of traded values into scores: a spread is z-scored, and others are kept."""
        window = z_window or self.settings.z_window
        return ScoreStream(window).run(values) if self.style.z_scored else values

    def fitted_threshold(self, training_values: Floats, z_window: int | None = None) -> float:
        """Choose the threshold for --threshold auto, from the training bars' traded values."""
        window = (z_window or self.settings.z_window) if self.style.z_scored else 1
        return auto_threshold(self.scores(training_values, window), window)

    def built_in(self, threshold: float, varied: Columns | None = None) -> BuiltInRule:
        """Pick the built-in rule for this style and these settings, and return its flat state.

        For a batch, `varied` has an array for each option whose value differs from run to run.
        """
        settings = self.settings
        levels = dict(varied or {})
        if self.style.traded == "gap":
            return CrossoverRule(self.min_position)
        if not self.style.hedged:
            return with_columns(DriftRule(threshold, self.min_position), levels)
        if settings.rule == "linear":
            return with_columns(LinearRule(threshold), levels)

        exit_z = settings.exit_z
        if "exit_z" not in self.style.options:
            # With no exit level, a trade lasts while the score is beyond the threshold.
            exit_z = threshold
            if "threshold" in levels:
                levels["exit_z"] = levels["threshold"]

        stops = [getattr(settings, name) or math.inf for name in _STOPS]
        if min(stops) == math.inf:
            return with_columns(ThresholdRule(threshold, exit_z), levels)
        return with_columns(ThresholdRuleWithStops(threshold, exit_z, *stops), levels)

    def start(self, threshold: float = math.nan) -> RunningRule:
        """Return a new, flat rule to step in plain Python: the user's, or a built-in one."""
        if self.code is not None:
            return CustomRule(self.code, self.min_position)
        return self.built_in(threshold)
