"""Backtrader strategies. They work in a plain Cerebro."""

from kalmanbt.strategies._basket import BasketStrategy, PairsStrategy
from kalmanbt.strategies._crossover import CrossoverStrategy

__all__ = ["BasketStrategy", "CrossoverStrategy", "PairsStrategy"]
