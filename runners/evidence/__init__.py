"""Backtests side by side, and the re-runs that say whether to believe them."""
