"""Say where a run that --config repeats has other prices or code than the run on record."""

from collections.abc import Iterator
from contextlib import suppress

from kalmanbt import __version__, join_names
from kalmanbt.reports import Report
from kalmanbt.reports.render import read_record
from kalmanbt.settings import Arguments
from kalmanbt.storage import file_hash

_SINCE_THEN = "since the run that --config repeats, so its figures may differ."
_PRICE_HASHES = ("sha256", "columns_sha256")


def _market_key(market: dict[str, object]) -> str:
    """Identify a market in a run's record by its symbols and its first and last dates."""
    return str([market.get(name) for name in ("symbols", "first_date", "last_date")])


def _price_notes(
    recorded: list[dict[str, object]], current: list[dict[str, object]], is_same_call: bool
) -> Iterator[str]:
    """Yield a note for each `current` market whose prices differ from the `recorded` run's.

    Changed symbols or dates are noted only if `is_same_call`: the user overrode no saved setting.
    """
    recorded_by_key = {_market_key(market): market for market in recorded}
    for market in current:
        old = recorded_by_key.get(_market_key(market))
        symbols = join_names(map(str, market.get("symbols") or []))  # type: ignore[call-overload]
        if old is None and is_same_call:
            yield f"The dates or symbols of the prices ({symbols}) have changed {_SINCE_THEN}"
        elif old and any(old[name] != market.get(name) for name in _PRICE_HASHES if name in old):
            yield f"The prices of {symbols} have changed {_SINCE_THEN}"


def drift_notes(
    stored: Arguments, report: Report, is_overridden: bool, with_prices: bool = True
) -> list[str]:
    """Return notes on what has changed since a repeated run: its files, prices or our version.

    The earlier run is known by the record.json beside its `stored` settings. Without one there are
    no notes. `is_overridden` says that the caller changed some of those settings.
    """
    notes: list[str] = []
    with suppress(KeyError, TypeError, AttributeError):  # A record that was edited tells nothing.
        record = read_record(stored.base)
        file = stored.file
        current = report._arguments
        assert file is not None and current is not None
        if record is None or file.name not in record["files"]:
            return []

        old_hashes = record.get("inputs", {})
        changed_files = [
            name
            for name, new_hash in current.hashes.items()
            if old_hashes.get(name, new_hash) != new_hash
        ]
        if changed_files:
            notes.append(f"The content of {join_names(changed_files)} has changed {_SINCE_THEN}")

        old_version = record["version"]
        if old_version != __version__:
            notes.append(f"kalmanbt has gone from {old_version} to {__version__} {_SINCE_THEN}")

        is_same_call = not is_overridden and record["files"][file.name] == file_hash(file)
        if with_prices:
            notes += _price_notes(record["data"], report.to_dict()["data"], is_same_call)
    return notes
