"""Backtrader strategies. They work in a plain Cerebro."""

from kalmanbt.strategies._basket import BasketStrategy, PairsStrategy
from kalmanbt.strategies._crossover import CrossoverStrategy
from kalmanbt.strategies._portfolio import PortfolioStrategy

__all__ = ["BasketStrategy", "CrossoverStrategy", "PairsStrategy", "PortfolioStrategy"]
