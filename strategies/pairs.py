"""Trading the first feed against a hedge made of the others."""

from dataclasses import replace

import backtrader as bt

from kalmanbt import InputError
from kalmanbt.engines.books import Recording
from kalmanbt.indicators import FilterIndicator, KalmanHedge, Params, Training, ZScore
from kalmanbt.numerics import PerLeg
from kalmanbt.rules import LOG_SPREAD, TradingRule, ratio_names
from kalmanbt.settings import OPTIONS, PAIR_RULE, Z_THRESHOLD, RuleSettings
from kalmanbt.strategies._base import SIZING_PARAMS, TradedStrategy, document_strategy
from kalmanbt.strategies._steps import RuleTrader, line_history
from kalmanbt.strategies._trader import Feeds


class _Usual(float):
    """A default that reads as a number, and yields to a hedge that has another."""


class _BasketTrader(RuleTrader):
    def __init__(self, strategy: bt.Strategy, legs: Feeds) -> None:
        super().__init__(strategy, legs)
        if len(legs) < 2:
            raise InputError(f"{type(strategy).__name__} needs two feeds: give two symbols.")
        self._hedge = strategy.hedge = hedge = strategy.p.hedge(
            *legs, **strategy.p.hedge_params or {}
        )
        self._is_ours = isinstance(hedge, FilterIndicator)
        self._training = hedge._kalmanbt if self._is_ours else Training()
        style = self._training.style or LOG_SPREAD
        given = {n: self.params[n] for n in PAIR_RULE if not isinstance(self.params[n], _Usual)}
        settings = RuleSettings.of(given)
        self._rule = TradingRule.of(style, settings, self.params["rule_params"])
        self._rule.check()
        if self._rule.fits_threshold and not self._is_ours:
            raise InputError("threshold='auto' needs a kalmanbt Hedge, which has training bars.")
        names, lines = ratio_names(len(legs)), hedge.lines
        if missing := [
            name for name in (style.traded, *names) if name not in lines.getlinealiases()
        ]:
            raise InputError(f"{type(hedge).__name__} needs a line called {missing[0]}.")
        self._ratios = [getattr(lines, name) for name in names]
        if style.z_scored:
            self._zscore = strategy.zscore = ZScore(lines.spread, window=settings.z_window)
        self._scores = self._zscore.zscore if style.z_scored else getattr(lines, style.traded)
        strategy.first_bar, self._rehedge = hedge._minperiod - 1, self._rule.rehedges

    def _score(self) -> float:
        return float(self._scores[0])

    def _weights(self, closes: PerLeg) -> PerLeg:
        return self._rule.style.weights(tuple([line[0] for line in self._ratios]), closes)

    def recorded(self) -> Recording:
        lines = line_history(self._hedge)
        lines |= line_history(self._zscore) if self._rule.style.z_scored else {}
        recording = self._recording(lines)
        # The report would otherwise show the parameter, which is not what was used.
        if isinstance(usual := self.params["threshold"], _Usual) and usual != self._threshold:
            recording = replace(recording, fitted=recording.fitted.with_threshold(self._threshold))
        # Another indicator's line called `mean` need not be the constant of its spread.
        return recording if self._is_ours else replace(recording, estimates=None)


class BasketStrategy(TradedStrategy):
    """Trades the first feed against a hedge of all the others. Long means long the first.

    It enters when the z-score of the spread is beyond `threshold`, and leaves at the mean. The
    order follows the close that gave the signal. A subclass can read `signal`, from -1 to 1, and
    the indicators `hedge` and `zscore`. A `KalmanAutoHedge` is traded on its own `score`, and then
    there is no `zscore`.

    Example:
        cerebro.addstrategy(BasketStrategy, hedge=JohansenHedge, threshold=1.5)

    Args:
        hedge: An indicator class with the lines `spread` and `hedge_ratio`, and for a basket
            `hedge_ratio_2` and so on. Default: `KalmanHedge`.
        hedge_params: Its keywords.
    """

    params: Params = (
        ("hedge", KalmanHedge),
        ("hedge_params", None),
        *({n: OPTIONS[n].default for n in PAIR_RULE} | {"threshold": _Usual(Z_THRESHOLD)}).items(),
        ("rule_params", None),
    )
    _kalmanbt_legs: int | None = None

    def __init__(self) -> None:
        super().__init__()
        self._kalmanbt = _BasketTrader(self, self.datas[: self._kalmanbt_legs])


class PairsStrategy(BasketStrategy):
    """As `BasketStrategy`, on the first two feeds. It leaves any others alone.

    Example:
        cerebro.addstrategy(PairsStrategy, hedge_params={"train": 250}, stop_loss=0.02)

    Args:
        hedge: An indicator class with the lines `spread` and `hedge_ratio`. Default: `KalmanHedge`.
        hedge_params: Its keywords.
    """

    _kalmanbt_legs = 2
    _kalmanbt_added = (*SIZING_PARAMS, "rule_params")


document_strategy(BasketStrategy)
document_strategy(PairsStrategy)
