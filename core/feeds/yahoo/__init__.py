"""Download prices from Yahoo, and cache them."""

from kalmanbt.feeds.yahoo._cache import Request
from kalmanbt.feeds.yahoo._history import from_yahoo
