"""Catch reads before the first bar, which wrap around to the end of the data.

Backtrader's lines are lists, so reading `[-1]` on the first bar gives the last one.
"""

import inspect
import linecache
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import backtrader as bt


def _callers_line() -> str:
    """Describe the user's line that is reading a Backtrader line: its file, number and text.

    Return "" if the read came from Backtrader's own code.
    """
    frame = inspect.currentframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module.startswith("backtrader.") and frame.f_code.co_name != "__getitem__":
            return ""
        if not module.startswith(("backtrader.", "kalmanbt.")):
            path = frame.f_code.co_filename
            number = frame.f_lineno
            text = linecache.getline(path, number).strip()
            return f"{Path(path).name}, line {number} ({text})"
        frame = frame.f_back
    return ""


@contextmanager
def clamp_reads_to_first_bar() -> Iterator[list[str]]:
    """Within this block, a read before the first bar of any Backtrader line gives the first bar.

    The list that it yields collects the places in the user's code that made such reads.
    """
    original_read = bt.LineBuffer.__getitem__
    places: list[str] = []

    def clamped_read(line: bt.LineBuffer, ago: int) -> object:
        """Read a line's value `ago` bars from now, but go back no further than its first bar."""
        if ago < 0 and 0 <= line.idx < -ago:
            if place := _callers_line():
                places.append(place)
            ago = -line.idx
        return original_read(line, ago)

    bt.LineBuffer.__getitem__ = clamped_read
    try:
        yield places
    finally:
        bt.LineBuffer.__getitem__ = original_read
