"""Backtrader strategies that trade on the Kalman indicators. They work in a plain Cerebro.

`pairs.py`, `crossover.py` and `portfolio.py` each hold one kind, with its trading logic.
"""

from kalmanbt.strategies._base import TradedStrategy
from kalmanbt.strategies._old_subclasses import init_keywords
from kalmanbt.strategies._scripted import Script, ScriptedStrategy
from kalmanbt.strategies._trader import with_sizing
from kalmanbt.strategies.crossover import CrossoverStrategy
from kalmanbt.strategies.pairs import BasketStrategy, PairsStrategy
from kalmanbt.strategies.portfolio import PortfolioStrategy

__all__ = ["BasketStrategy", "CrossoverStrategy", "PairsStrategy", "PortfolioStrategy"]
