"""Trading the first feed against a hedge made of the others."""

from dataclasses import replace

import numpy as np

from kalmanbt import InputError
from kalmanbt.engines import Recording
from kalmanbt.filters import Fitted, ratio_names
from kalmanbt.indicators import Hedge, KalmanHedge, Params, ZScore
from kalmanbt.numerics import Floats, PerLeg
from kalmanbt.rules import LOG_SPREAD, RunningRule, TradingRule
from kalmanbt.settings import OPTIONS, PAIR_RULE, RuleSettings
from kalmanbt.strategies._target import TargetStrategy, line_history


class BasketStrategy(TargetStrategy):
    """Trades the first feed against all the others. Long means long the first.

    `hedge` is any indicator class with lines `spread`, `hedge_ratio`, `hedge_ratio_2` and so on,
    built with `hedge_params`. `rule` may be a `Rule` of your own, built with `rule_params`. The
    other parameters are the options of `kalmanbt compare` by the same names.
    """

    params: Params = (
        ("hedge", KalmanHedge),
        ("hedge_params", None),
        *((name, OPTIONS[name].default) for name in PAIR_RULE),
        ("rule_params", None),
    )
    _most_legs: int | None = None

    def __init__(self) -> None:
        super().__init__()
        if len(self.datas) < 2:
            raise InputError(f"{type(self).__name__} needs two feeds: give two symbols.")
        self._legs = self.datas[: self._most_legs]
        self.hedge = self.p.hedge(*self._legs, **(self.p.hedge_params or {}))
        self._ours = self.hedge if isinstance(self.hedge, Hedge) else None
        style = LOG_SPREAD if self._ours is None else self._ours.style
        settings = RuleSettings.of({name: getattr(self.p, name) for name in PAIR_RULE})
        self._plan = TradingRule.of(style, settings, self.p.rule_params)
        self._plan.check()
        if self._plan.fits_threshold and self._ours is None:
            raise InputError("threshold='auto' needs a kalmanbt Hedge, which has training bars.")
        self._ratio_names = ratio_names(len(self._legs))
        lines = self.hedge.lines
        if missing := [
            n for n in ("spread", *self._ratio_names) if n not in lines.getlinealiases()
        ]:
            raise InputError(f"{type(self.hedge).__name__} needs a line called {missing[0]}.")
        self._ratios = [getattr(lines, name) for name in self._ratio_names]
        if style.on_logs:
            self.zscore = ZScore(lines.spread, window=settings.z_window)
        self._scores = self.zscore.zscore if style.on_logs else lines.innovation
        self.first_bar, self._rehedge = self.hedge._minperiod - 1, self._plan.rehedges
        self._rule: RunningRule | None = None
        self._threshold = settings.threshold

    def _decide(self, equity: float, live: bool) -> float:
        if self._rule is None:
            if self._plan.fits_threshold:
                value = "spread" if self._plan.style.on_logs else "innovation"
                self._threshold = self._plan.fitted_threshold(self.hedge.in_sample[value])
            self._rule = self._plan.start(np.nan if self._threshold == "auto" else self._threshold)
        self._rule = self._rule.step(self._scores[0], equity, live)
        return float(self._rule.signal)

    def _weights(self, closes: PerLeg) -> PerLeg:
        return self._plan.style.weights(tuple([line[0] for line in self._ratios]), closes)

    def recorded(self) -> Recording:
        lines, style = line_history(self.hedge), self._plan.style
        ratios = tuple(lines[name] for name in self._ratio_names)
        closes = tuple(np.array(feed.close.array) for feed in self._legs)
        estimates: Floats | None = None
        if style.on_logs:
            lines |= line_history(self.zscore)
            estimates = None if self._ours is None else np.array([lines["mean"], *ratios])
        else:
            del lines["spread"]
            lines["zscore"] = lines["innovation"]
        fitted = Fitted() if self._ours is None else self._ours.fitted
        if self._plan.fits_threshold and self._threshold != "auto":
            fitted = replace(fitted, values={**fitted.values, "threshold": self._threshold})
        weights = np.array(style.weights(ratios, closes))
        return Recording(self.first_bar, weights, lines, estimates, fitted)


class PairsStrategy(BasketStrategy):
    """Trades the first feed against the second, and leaves any others alone.

    The parameters are those of `BasketStrategy`.
    """

    _most_legs = 2
