"""Grids of settings, and what sweeps and walk-forwards do with them."""
