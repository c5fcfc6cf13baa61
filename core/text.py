"""Format text for a terminal.

The command line uses this module before it imports NumPy, so keep its imports light.
"""

import textwrap

WIDTH = 80


def printable(text: str) -> str:
    """Escape unprintable characters, which could move the cursor or recolour the screen."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def wrapped(text: str, bullet: str = "") -> str:
    """Escape a text and wrap it to WIDTH columns, with later lines indented past the `bullet`."""
    return textwrap.fill(
        printable(text),
        WIDTH,
        break_on_hyphens=False,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
    )


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 bar" or "1,250 bars"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
