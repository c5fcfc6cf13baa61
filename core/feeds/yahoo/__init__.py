"""Downloads from Yahoo, and their cache."""

from kalmanbt.feeds.yahoo._cache import Request
from kalmanbt.feeds.yahoo._history import from_yahoo
