"""Pairs trading on the z-score of a hedged spread."""

from typing import Any

from kalmanbt._arrays import Floats
from kalmanbt._errors import InputError
from kalmanbt._options import PAIR_RULE, settle
from kalmanbt.indicators import Hedge, KalmanHedge, ZScore
from kalmanbt.rules._auto_threshold import auto_threshold
from kalmanbt.rules._signals import check_pair_rule, pair_rule
from kalmanbt.rules._spread import leg_weights
from kalmanbt.strategies._target import TargetStrategy, line_history


class PairsStrategy(TargetStrategy):
    """Trades the first feed against the second. Long means long the first.

    `hedge` is any indicator class with lines `spread` and `hedge_ratio`, built with
    `hedge_params`. The other parameters are the options of `kalmanbt compare` by the same names.
    """

    params = (
        ("hedge", KalmanHedge),
        ("hedge_params", None),
        *((name, option.default) for name, option in PAIR_RULE.items()),
    )
    _legs = 2

    def __init__(self) -> None:
        super().__init__()
        if len(self.datas) < 2:
            raise InputError("PairsStrategy needs two feeds: give two symbols.")
        self._settings = settle(PAIR_RULE, self.p._getkwargs())
        check_pair_rule(self._settings)
        self._rehedge = self._settings["rehedge"]
        self.hedge = self.p.hedge(self.data0, self.data1, **(self.p.hedge_params or {}))
        self.zscore = ZScore(self.hedge.lines.spread, window=self._settings["z_window"])
        self.first_bar = self.hedge._minperiod - 1
        self._scores = self.zscore.lines.zscore
        self._rule: Any = None
        if self._settings["threshold"] == "auto" and not isinstance(self.hedge, Hedge):
            raise InputError("threshold='auto' needs a kalmanbt Hedge, which has training bars.")

    def _decide(self, equity: float) -> float:
        if self._rule is None:
            threshold = self._settings["threshold"]
            if threshold == "auto":
                threshold = auto_threshold(self.hedge._training[0], self._settings["z_window"])
            self._rule = pair_rule(self._settings, threshold)
        self._rule = self._rule.step(self._scores[0], equity, True)
        return float(self._rule.signal)

    def _weights(self) -> tuple[float, float]:
        return leg_weights(self.hedge.lines.hedge_ratio[0])

    def _history(self) -> dict[str, Floats]:
        return line_history(self.hedge) | line_history(self.zscore)
