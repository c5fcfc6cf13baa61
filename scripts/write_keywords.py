"""Write the typed keywords of the runners, since editors cannot read a table at run time."""

from pathlib import Path

from kalmanbt.settings._commands import COMMANDS, OPTIONS, options_of

TARGET = Path(__file__).resolve().parents[1] / "research/inputs/_keywords.py"
_HEADER = '''"""The runners' keywords. `make keywords` writes this from `kalmanbt.settings`."""

from datetime import date
from os import PathLike
from typing import Literal, TypedDict

from kalmanbt.rules import Rule
from kalmanbt.user_code import Spec
'''


def _title(name: str) -> str:
    return name.title().replace("_", "")


def _fields(names: list[str]) -> str:
    return "".join(f"    {name}: {OPTIONS[name].keyword} | None\n" for name in names)


def keywords_source() -> str:
    """Return the source of the file, which has a TypedDict for each command.

    Options that the same commands take share a base class, named for the first of them.
    A command that takes all of another's options extends that one.
    """
    shared: dict[tuple[str, ...], list[str]] = {}
    for name in OPTIONS:
        if takers := tuple(command for command in COMMANDS if name in options_of(command)):
            shared.setdefault(takers, []).append(name)
    classes = []
    bases = {}
    taken = {command: set(options_of(command)) for command in COMMANDS}
    for takers, names in shared.items():
        if len(takers) > 1:
            bases[f"_{_title(names[0])}"] = set(names)
            head = f"class _{_title(names[0])}(TypedDict, total=False):"
            purpose = f"`{names[0]}`, and any other options that just the same commands take."
            classes.append(f'{head}\n    """{purpose}"""\n\n{_fields(names)}')
    for command in sorted(COMMANDS, key=lambda command: len(taken[command])):
        left = set(taken[command])
        parents = []
        for base in sorted(bases, key=lambda base: -len(bases[base])):
            if bases[base] <= left:
                left -= bases[base]
                parents.append(base)
        name = f"{_title(command)}Options"
        fields = _fields([n for n in OPTIONS if n in left])
        head = f"class {name}({', '.join(parents)}{', total=False' if fields else ''}):"
        classes.append(
            f'{head}\n    """The options that `{command}` takes as keywords."""\n\n{fields}'
        )
        bases[name] = taken[command]
    return "\n\n".join([_HEADER, *classes])


if __name__ == "__main__":
    TARGET.write_text(keywords_source(), "utf-8")
