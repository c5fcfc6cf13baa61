"""Numbers in, signal out. The strategies and the batch engine call the same steps."""

from kalmanbt.rules._custom import Rule

__all__ = ["Rule"]
