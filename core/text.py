"""Format text for a terminal.

The command line uses this module before it imports NumPy, so keep its imports light.
"""

import textwrap

WIDTH = 80


def escape_unprintable(text: str) -> str:
    """Escape unprintable characters, which could move the cursor or recolour the screen."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def wrap_text(text: str, bullet: str = "") -> str:
    """Escape a text and wrap it to WIDTH columns, with later lines indented past the `bullet`."""
    return textwrap.fill(
        escape_unprintable(text),
        WIDTH,
        break_on_hyphens=False,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
    )


def format_count(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 bar" or "1,250 bars"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
