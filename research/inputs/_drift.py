"""Say where a repeated run was made from other prices or code than the one on record."""

from collections.abc import Iterator
from contextlib import suppress

from kalmanbt import __version__, listing
from kalmanbt.reports import Report
from kalmanbt.reports.render import read_record
from kalmanbt.settings import Arguments
from kalmanbt.storage import file_hash

_SAID = "since the run that --config repeats, so its figures may differ."


def _price_notes(
    then: list[dict[str, object]], now: list[dict[str, object]], is_same_call: bool
) -> Iterator[str]:
    def key(market: dict[str, object]) -> str:
        """Other settings may well choose other symbols or dates."""
        return str([market.get(name) for name in ("symbols", "first_date", "last_date")])

    earlier = {key(market): market for market in then}
    for market in now:
        old, symbols = earlier.get(key(market)), listing(map(str, market.get("symbols") or []))  # type: ignore[call-overload]
        if old is None and is_same_call:
            yield f"The dates or symbols of the prices ({symbols}) have changed {_SAID}"
        elif old and any(old[n] != market.get(n) for n in ("sha256", "columns_sha256") if n in old):
            yield f"The prices of {symbols} have changed {_SAID}"


def drift_notes(
    stored: Arguments, report: Report, is_overridden: bool, with_prices: bool = True
) -> list[str]:
    """By the record beside the settings, if there is one."""
    notes: list[str] = []
    with suppress(KeyError, TypeError, AttributeError):  # A record that was edited tells nothing.
        record, file, again = read_record(stored.base), stored.file, report._arguments
        assert file is not None and again is not None
        if record is None or file.name not in record["files"]:
            return []
        hashes = record.get("inputs", {})
        if changed := [name for name, own in again.hashes.items() if hashes.get(name, own) != own]:
            notes.append(f"The content of {listing(changed)} has changed {_SAID}")
        if record["version"] != __version__:
            notes.append(f"kalmanbt has gone from {record['version']} to {__version__} {_SAID}")
        is_same_call = not is_overridden and record["files"][file.name] == file_hash(file)
        if with_prices:
            notes += _price_notes(record["data"], report.to_dict()["data"], is_same_call)
    return notes
