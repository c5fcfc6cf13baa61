"""Backtrader strategies. They work in a plain Cerebro."""

from kalmanbt.strategies._crossover import CrossoverStrategy
from kalmanbt.strategies._pairs import PairsStrategy

__all__ = ["CrossoverStrategy", "PairsStrategy"]
