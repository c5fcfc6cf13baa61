"""The one check of whether an option applies.

Each part of a run (a method, a sleeve, a source of prices, the verdict) declares its scopes: the
options that are addressed to it, and those of them that it uses. A part lists what it uses and not
what it skips, so a new option counts as skipped until some code claims it.
"""

from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from kalmanbt import InputError, listing
from kalmanbt.settings._option import flag


class Scope(NamedTuple):
    """The part called `name` skips the `offered` options that are not `used`, for this `reason`.

    Where an ignored option would pass for protection, the part `refuses` it instead. A scope
    that `covers_own` is about the parameters of the user's class, and not about our options.
    """

    name: str
    offered: Collection[str]
    used: Collection[str] = ()
    reason: str = ""
    refuses: bool = False
    covers_own: bool = False


def check_options(
    chosen: Iterable[str], scopes: Iterable[Scope], spelled: Callable[[str], str] = flag
) -> list[str]:
    """Refuse the `chosen` options that a part refuses, and return a note on each that one skips.

    Where several scopes of one part skip an option, the first gives the reason.
    """
    notes, scopes = [], list(scopes)
    for option in dict.fromkeys(chosen):
        reasons: dict[str, str] = {}
        for scope in scopes:
            if option in scope.offered and option not in scope.used:
                if scope.refuses:
                    raise InputError(f"{spelled(option)} {scope.reason}.")
                reasons.setdefault(scope.name, scope.reason)
        for reason in dict.fromkeys(reasons.values()):
            parts = listing(name for name, own in reasons.items() if own == reason)
            because = f": {reason}" if reason else ""
            notes.append(f"{spelled(option)} has no effect on {parts}{because}.")
    return notes
