"""A method with its settings: all that is needed to backtest it on either engine."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from kalmanbt._arrays import Floats, Ints
from kalmanbt._errors import InputError
from kalmanbt._options import EXECUTION, PAIR_RULE, settle
from kalmanbt.analytics._diagnostics import half_life, innovation_summary, split_spread_return
from kalmanbt.engines._execution import Execution
from kalmanbt.engines._result import Result
from kalmanbt.engines.batch._kernel import PairReader, TrendReader
from kalmanbt.engines.batch._run import Batch
from kalmanbt.engines.event._session import Session, open_session
from kalmanbt.feeds._market import Market
from kalmanbt.filters._methods import Method, hedge_method, trend_method
from kalmanbt.filters._stream import HEDGE_OUTPUTS, CompiledStream
from kalmanbt.indicators import Hedge, Trend
from kalmanbt.rules._auto_threshold import auto_threshold
from kalmanbt.rules._signals import check_pair_rule, crossover_rule, pair_rule
from kalmanbt.rules._spread import spread
from kalmanbt.rules._zscore import RawScore, RollingScore
from kalmanbt.runners._user_code import UserClass, blaming_user
from kalmanbt.strategies import CrossoverStrategy, PairsStrategy
from kalmanbt.strategies._target import TargetStrategy


@dataclass(frozen=True)
class Recipe:
    """`own` holds the method's parameters, and `options` those of the rule and the account.

    For the batch engine some values are arrays, one value a run (in `own`, one a filter).
    """

    spec: Any
    options: dict[str, Any]
    own: dict[str, Any]
    OPTIONS: ClassVar[tuple[str, ...]] = tuple(EXECUTION)

    @classmethod
    def of(cls, spec: Any, options: Mapping[str, Any], params: Mapping[str, Any]) -> Self:
        """A built-in method reads `options`; a user's own reads `params`."""
        draft = cls(spec, settle(cls.OPTIONS, options), {})
        method = draft.method
        return replace(
            draft, own=method.params({**options, **params} if method.built_in else params)
        )

    @property
    def loaded(self) -> Any:
        return self.spec.load() if isinstance(self.spec, UserClass) else self.spec

    @property
    def method(self) -> Method:
        raise NotImplementedError

    @property
    def params(self) -> dict[str, Any]:
        return self.own | {k: v for k, v in self.options.items() if k not in self.own}

    @property
    def execution(self) -> Execution:
        return Execution.of(self.options)

    @property
    def first_bar(self) -> int:
        return 0

    def changed(self, **values: Any) -> Self:
        own = {name: value for name, value in values.items() if name in self.own}
        shared = {k: v for k, v in values.items() if self.method.built_in or k not in own}
        shared = {k: v for k, v in shared.items() if k in (*self.OPTIONS, "delay")}
        return replace(self, own=self.own | own, options=self.options | shared)

    def require(self, market: Market, traded: int = 2) -> None:
        """Refuse a market that leaves fewer than `traded` bars from the first tradable one."""
        market.require_bars(
            self.first_bar + traded, f"{self.first_bar} to prepare, {traded} to trade"
        )
        if self.options["fill"] == "next-open":
            market.require_opens()

    def _strategy(self) -> tuple[type, dict[str, Any]]:
        raise NotImplementedError

    def session(self, market: Market, last_bar: int | None = None) -> Session:
        strategy, arguments = self._strategy()
        signalled = issubclass(strategy, TargetStrategy)
        if signalled and self.options["whole_shares"]:
            arguments = arguments | {"whole_shares": True}
        return open_session(
            market, strategy, arguments, self.execution, signalled=signalled, last_bar=last_bar
        )

    def backtest(self, market: Market) -> Result:
        """Through Backtrader."""
        session = self.session(market)
        with blaming_user(self.spec):
            strategy = session.run()
        return _diagnosed(session.result(strategy, self.method.name, self.params), strategy, market)

    def batch(self, market: Market, filter_of: Ints) -> Batch:
        raise NotImplementedError


def _diagnosed(result: Result, strategy: Any, market: Market) -> Result:
    bars, first = result.bars, result.first_bar
    metrics, fitted, notes = dict(result.metrics), {}, result.notes
    if "innovation" in bars:
        metrics |= innovation_summary(bars["innovation"].to_numpy()[first:])
    if isinstance(strategy, PairsStrategy):
        signal, spreads = bars["signal"].to_numpy(), bars["spread"].to_numpy()
        bars["spread_return"] = np.r_[0.0, np.nancumsum(signal[:-1] * np.diff(spreads))]
        metrics["spread_return"] = float(bars["spread_return"].iloc[-1])
        metrics["half_life"] = half_life(spreads[first:])
    if isinstance(getattr(strategy, "hedge", None), Hedge) and "spread" in bars:
        mu, gamma = bars["mean"].to_numpy(), bars["hedge_ratio"].to_numpy()
        parts = split_spread_return(signal, market.log_close[0], market.log_close[1], mu, gamma)
        for name, part in zip(("position_part", "revision_part"), parts, strict=True):
            bars[name] = part.cumsum()
            metrics[name] = float(bars[name].iloc[-1])
        fitted = dict(strategy.hedge._fitted.values)
        notes += tuple(f"{result.method}: {note}" for note in strategy.hedge._fitted.notes)
        if strategy.p.threshold == "auto" and strategy._rule is not None:
            fitted["threshold"] = strategy._rule.threshold
    return replace(result, metrics=metrics, fitted=fitted, notes=notes)


class PairsRecipe(Recipe):
    OPTIONS = ("train", *PAIR_RULE, *EXECUTION)

    @property
    def method(self) -> Method:
        return hedge_method(self.loaded)

    @property
    def first_bar(self) -> int:
        return int(self.options["train"])

    def require(self, market: Market, traded: int = 2) -> None:
        check_pair_rule(self.options)
        super().require(market, traded)
        market.require_bars(self.options["z_window"] + traded - 1, "to fill the z-score's window")

    def _strategy(self) -> tuple[type, dict[str, Any]]:
        hedge = {"method": self.method.bound(self.own), "train": self.options["train"]}
        rule = {name: self.options[name] for name in PAIR_RULE}
        return PairsStrategy, {"hedge": Hedge, "hedge_params": hedge, **rule}

    def batch(self, market: Market, filter_of: Ints) -> Batch:
        options, training = self.options, market.log_close[:, : self.first_bar]
        stream = self.method.start(*training, **self.own)
        assert isinstance(stream, CompiledStream)
        threshold, windows = options["threshold"], options["z_window"]
        if isinstance(threshold, str):
            threshold = _auto_thresholds(stream, training, filter_of, windows)
        score, rule = RollingScore(windows), pair_rule(options, threshold)
        parts = PairReader(), market.log_close, stream, filter_of, score, rule
        return Batch(*parts, self.execution, self.first_bar, options["rehedge"])


def _auto_thresholds(
    stream: CompiledStream, training: Floats, filter_of: Ints, windows: Any
) -> Floats:
    y, x = training
    runs = np.array([filter_of, np.broadcast_to(windows, filter_of.shape)], dtype=np.int64)
    distinct, run_of = np.unique(runs, axis=1, return_inverse=True)
    thresholds = []
    for lane, window in distinct.T:
        state = stream.state._make(v[lane] if np.ndim(v) else v for v in stream.state)
        mu, gamma, _, _ = CompiledStream(state, HEDGE_OUTPUTS, len(stream.memory)).run(y, x)
        thresholds.append(auto_threshold(spread(y, x, mu, gamma), window))
    return np.asarray(np.array(thresholds)[run_of.ravel()])


class TrendRecipe(Recipe):
    OPTIONS = ("window", "long_only", *EXECUTION)

    @property
    def method(self) -> Method:
        return trend_method(self.loaded)

    @property
    def first_bar(self) -> int:
        return int(self.options["window"])

    def _strategy(self) -> tuple[type, dict[str, Any]]:
        trend = {"trend": Trend, "trend_params": {"method": self.method.bound(self.own)}}
        rule = {"warmup": self.first_bar, "long_only": self.options["long_only"]}
        return CrossoverStrategy, trend | rule

    def batch(self, market: Market, filter_of: Ints) -> Batch:
        stream, rule = self.method.start(**self.own), crossover_rule(self.options["long_only"])
        assert isinstance(stream, CompiledStream)
        parts = TrendReader(), market.close, stream, filter_of, RawScore(), rule
        return Batch(*parts, self.execution, self.first_bar)


class StrategyRecipe(Recipe):
    """Any `bt.Strategy`. Its parameters are its `params` and the keywords of its `__init__`."""

    @property
    def method(self) -> Method:
        strategy = self.loaded
        keywords = inspect.signature(strategy.__init__).parameters.values()
        defaults = {p.name: p.default for p in keywords if p.default is not p.empty}
        return Method(
            strategy.__name__, strategy, defaults | dict(strategy.params._getitems()), None, False
        )

    def require(self, market: Market, traded: int = 2) -> None:
        super().require(market, traded)
        if self.options["whole_shares"] and not issubclass(self.loaded, TargetStrategy):
            raise InputError("--whole-shares does not apply: your strategy sizes its own orders.")

    def _strategy(self) -> tuple[type, dict[str, Any]]:
        return self.loaded, self.own
