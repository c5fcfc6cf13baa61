"""The one check of whether an option applies.

Each part of a run (a method, a sleeve, a source of prices, the verdict) declares its scopes: the
options that are addressed to it, and those of them that it uses. A part lists what it uses and not
what it skips, so a new option counts as skipped until some code claims it.
"""

from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from kalmanbt import InputError, join_names
from kalmanbt.settings._option import flag


class Scope(NamedTuple):
    """The options that are addressed to one part of a run, and those of them that it uses.

    Attributes:
        name: The part, such as a method, as a note names it.
        offered: The options that are addressed to it.
        used: Those that it uses. It skips the rest.
        reason: Why it skips them, for the note.
        refuses: Whether a skipped option is an error, because it would pass for protection.
        covers_own: Whether the names are parameters of the user's class, and not our options.
    """

    name: str
    offered: Collection[str]
    used: Collection[str] = ()
    reason: str = ""
    refuses: bool = False
    covers_own: bool = False


def check_options(
    chosen: Iterable[str], scopes: Iterable[Scope], label: Callable[[str], str] = flag
) -> list[str]:
    """Return notes on the `chosen` options that some part of the run, such as a method, ignores.

    Raise `InputError` instead if that part's scope `refuses` the option. Where several scopes of
    one part skip an option, the first gives the reason. `label` turns an option's name into what
    the user typed.
    """
    notes = []
    scopes = list(scopes)
    for option in dict.fromkeys(chosen):
        reasons: dict[str, str] = {}
        for scope in scopes:
            if option in scope.offered and option not in scope.used:
                if scope.refuses:
                    raise InputError(f"{label(option)} {scope.reason}.")
                reasons.setdefault(scope.name, scope.reason)
        for reason in dict.fromkeys(reasons.values()):
            parts = join_names(name for name in reasons if reasons[name] == reason)
            because = f": {reason}" if reason else ""
            notes.append(f"{label(option)} has no effect on {parts}{because}.")
    return notes
