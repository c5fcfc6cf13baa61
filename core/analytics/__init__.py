"""Analysis after the fact. What is here may use the whole sample, so no strategy should."""

from kalmanbt.analytics._smoother import smooth

__all__ = ["smooth"]
