"""Prices from files, Yahoo, pandas or the bundled sample. `kalmanbt.runners.prices` is the door."""
