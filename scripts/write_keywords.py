"""Write runners/_keywords.py from the options, since editors cannot read a table at run time."""

from pathlib import Path

from kalmanbt.settings._commands import COMMANDS, OPTIONS, options_of

TARGET = Path(__file__).resolve().parents[1] / "runners/_keywords.py"
_HEADER = '''"""The runners' keywords. `make keywords` writes this from `kalmanbt.settings`."""

from datetime import date
from os import PathLike
from typing import Literal, TypedDict

from kalmanbt.rules import Rule
from kalmanbt.user_code import Spec
'''


def _title(name: str) -> str:
    return name.title().replace("_", "")


def keywords_source() -> str:
    """Options that the same commands take share a base class, named for the first of them."""
    shared: dict[tuple[str, ...], list[str]] = {}
    for name in OPTIONS:
        if takers := tuple(command for command in COMMANDS if name in options_of(command)):
            shared.setdefault(takers, []).append(name)
    classes = [
        f"class _{_title(names[0])}(TypedDict, total=False):\n"
        + "".join(f"    {name}: {OPTIONS[name].keyword} | None\n" for name in names)
        for names in shared.values()
    ]
    for command in COMMANDS:
        bases = (f"_{_title(names[0])}" for takers, names in shared.items() if command in takers)
        classes.append(f"class {_title(command)}Options({', '.join(bases)}):\n    pass\n")
    return "\n\n".join([_HEADER, *classes])


if __name__ == "__main__":
    TARGET.write_text(keywords_source(), "utf-8")
