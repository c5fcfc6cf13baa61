"""A journal's file: SQLite, with one row for each transaction. Rows are only ever added."""

import hashlib
import json
import os
import sqlite3
import uuid
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from kalmanbt import InputError

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"kbtj")
# How long to wait for another program to finish with the file.
_PATIENCE_SECONDS = 120.0
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE records (
    id INTEGER PRIMARY KEY AUTOINCREMENT, written TEXT NOT NULL, kind TEXT NOT NULL,
    facts TEXT NOT NULL, prices BLOB NOT NULL, digest TEXT NOT NULL
);
CREATE TRIGGER no_update BEFORE UPDATE ON records
    BEGIN SELECT RAISE(ABORT, 'records are only added'); END;
CREATE TRIGGER no_delete BEFORE DELETE ON records
    BEGIN SELECT RAISE(ABORT, 'records are only added'); END;
"""


class Row(NamedTuple):
    """One record as the file stores it: its kind, its facts as JSON, and any packed new bars."""

    kind: str
    facts: str
    prices: bytes


def _digest(previous_digest: str, written: str, row: Row) -> str:
    """Hash a row, its time of writing and the digest of the row before it.

    Each digest thus covers all earlier rows. SQLite itself has no checksums.
    """
    text = "\n".join([previous_digest, written, row.kind, row.facts])
    return hashlib.sha256(text.encode() + row.prices).hexdigest()


def _damage_error(path: Path, why: object) -> InputError:
    return InputError(f"{path} is damaged ({why}), and was left as it is. Restore a copy of it.")


@contextmanager
def _explain_sqlite_errors(path: Path) -> Iterator[None]:
    """Turn SQLite's errors into an `InputError` that tells the user what to do."""
    try:
        yield
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorname", "")
        if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise InputError(f"Another program is using {path}. Try again when it ends.") from None
        if code == "SQLITE_NOTADB":
            raise InputError(f"{path} is not a journal, or its beginning is damaged.") from None
        if code.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN")):
            raise InputError(
                f"{path} cannot be used ({error}), and nothing was recorded. Check the path, its "
                "permissions and the free space."
            ) from None
        raise _damage_error(path, error) from None


class Database:
    """Reads and appends the rows of a journal's file, within one open transaction."""

    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self._connection = connection
        self._path = path
        self._last_digest = ""

    def read_rows(self) -> list[Row]:
        """Read every row, oldest first, and refuse the file if one is altered or missing."""
        rows: list[Row] = []
        query = "SELECT written, kind, facts, prices, digest FROM records ORDER BY id"
        for written, kind, facts, prices, digest in self._connection.execute(query):
            row = Row(kind, facts, prices)
            is_well_typed = tuple(map(type, (written, *row))) == (str, str, str, bytes)
            if not is_well_typed or digest != _digest(self._last_digest, written, row):
                raise _damage_error(self._path, f"record {len(rows) + 1} is not as it was written")
            rows.append(row)
            self._last_digest = digest

        # Digests cannot show that the last rows are gone, but SQLite counts all that were added.
        rows_ever_added = self._connection.execute("SELECT seq FROM sqlite_sequence").fetchall()
        if rows_ever_added != [(len(rows),)]:
            raise _damage_error(self._path, "its last records are missing")
        return rows

    def add(self, kind: str, facts: Mapping[str, object], prices: bytes = b"") -> None:
        """Append a record, with a digest that is chained to the last row's.

        Unless the file is new, call `read_rows` first, which finds that last digest.
        """
        row = Row(kind, json.dumps(facts, allow_nan=False), prices)
        written = datetime.now(UTC).isoformat(timespec="seconds")
        self._last_digest = _digest(self._last_digest, written, row)
        self._connection.execute(
            "INSERT INTO records (written, kind, facts, prices, digest) VALUES (?, ?, ?, ?, ?)",
            (written, *row, self._last_digest),
        )


def _connect(path: Path, mode: str) -> closing[sqlite3.Connection]:
    address = f"{path.absolute().as_uri()}?mode={mode}"
    return closing(sqlite3.connect(address, _PATIENCE_SECONDS, isolation_level=None, uri=True))


@contextmanager
def transaction(path: Path, *, writes: bool) -> Iterator[Database]:
    """Open an existing journal, check its format, and begin a transaction on it.

    Added rows are kept only if the block raises nothing. A second writer waits for the first.
    """
    if not path.is_file():
        raise InputError(f"{path}: there is no such journal. Start one with: kalmanbt journal open")
    with _explain_sqlite_errors(path), _connect(path, "rw") as connection:
        [application_id] = connection.execute("PRAGMA application_id").fetchone()
        [version] = connection.execute("PRAGMA user_version").fetchone()
        if version > FORMAT:
            raise InputError(
                f"{path} is in journal format {version}, which is newer than this kalmanbt reads. "
                "Upgrade kalmanbt to use it."
            )
        if (application_id, version) != (_APPLICATION_ID, FORMAT):
            raise InputError(f"{path} is not a journal, or its beginning is damaged.")

        connection.execute("PRAGMA synchronous = EXTRA")
        connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
        finding = connection.execute("PRAGMA quick_check(1)").fetchone()[0]
        if finding != "ok":
            raise _damage_error(path, " ".join(str(finding).split()))
        yield Database(connection, path)
        connection.execute("COMMIT")


def require_new(path: Path) -> None:
    """Refuse a path at which anything exists, even a broken link."""
    if os.path.lexists(path):
        raise InputError(
            f"{path} exists already. Go on with `kalmanbt journal update`, or choose another name."
        )


@contextmanager
def create_database(path: Path) -> Iterator[Database]:
    """Make a new journal's file from the rows that the block adds.

    It is written under a temporary name, so it appears whole or not at all, and never replaces
    another file.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with _explain_sqlite_errors(path), _connect(temporary, "rwc") as connection:
            connection.executescript(_SCHEMA)
            connection.execute("BEGIN")
            yield Database(connection, path)
            connection.execute("COMMIT")
        try:
            os.link(temporary, path)
        except OSError:  # It exists after all, or this drive has no links.
            require_new(path)
            temporary.rename(path)
    finally:
        with suppress(OSError):
            temporary.unlink()
