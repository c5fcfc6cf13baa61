"""Reading `[-1]` on the first bar gives the last one, since Backtrader's lines are lists."""

import inspect
import linecache
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import backtrader as bt


def _callers_line() -> str:
    """The nearest line that is not Backtrader's or ours, if the read came from one."""
    frame = inspect.currentframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module.startswith("backtrader.") and frame.f_code.co_name != "__getitem__":
            return ""
        if not module.startswith(("backtrader.", "kalmanbt.")):
            path, line = frame.f_code.co_filename, frame.f_lineno
            return f"{Path(path).name}, line {line} ({linecache.getline(path, line).strip()})"
        frame = frame.f_back
    return ""


@contextmanager
def held_at_first_bar() -> Iterator[list[str]]:
    """Within this, a read before the first bar gives the first bar. It lists where those were."""
    stock = bt.LineBuffer.__getitem__
    places: list[str] = []

    def read(line: bt.LineBuffer, ago: int) -> object:
        if ago < 0 <= line.idx < -ago:
            places.extend(filter(None, [_callers_line()]))
            ago = -line.idx
        return stock(line, ago)

    bt.LineBuffer.__getitem__ = read
    try:
        yield places
    finally:
        bt.LineBuffer.__getitem__ = stock
