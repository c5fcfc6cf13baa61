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
_APPLICATION = int.from_bytes(b"kbtj")
_PATIENCE_SECONDS = 120.0
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION};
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


class Stored(NamedTuple):
    """`facts` is JSON."""

    kind: str
    facts: str
    prices: bytes


def _digest(before: str, written: str, record: Stored) -> str:
    """Each covers all the records before it. SQLite itself has no checksums."""
    text = "\n".join([before, written, record.kind, record.facts])
    return hashlib.sha256(text.encode() + record.prices).hexdigest()


def _damaged(path: Path, why: object) -> InputError:
    return InputError(f"{path} is damaged ({why}), and was left as it is. Restore a copy of it.")


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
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
        raise _damaged(path, error) from None


class Database:
    """Within one transaction."""

    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self._connection, self._path, self._last_digest = connection, path, ""

    def records(self) -> list[Stored]:
        found: list[Stored] = []
        query = "SELECT written, kind, facts, prices, digest FROM records ORDER BY id"
        for written, kind, facts, prices, digest in self._connection.execute(query):
            record, kinds = Stored(kind, facts, prices), map(type, (written, kind, facts, prices))
            is_typed = tuple(kinds) == (str, str, str, bytes)
            if not is_typed or digest != _digest(self._last_digest, written, record):
                raise _damaged(self._path, f"record {len(found) + 1} is not as it was written")
            found.append(record)
            self._last_digest = digest
        counted = self._connection.execute("SELECT seq FROM sqlite_sequence").fetchall()
        if counted != [(len(found),)]:
            raise _damaged(self._path, "its last records are missing")
        return found

    def add(self, kind: str, facts: Mapping[str, object], prices: bytes = b"") -> None:
        """After `records`, whose last one it is chained to."""
        record = Stored(kind, json.dumps(facts, allow_nan=False), prices)
        written = datetime.now(UTC).isoformat(timespec="seconds")
        self._last_digest = _digest(self._last_digest, written, record)
        self._connection.execute(
            "INSERT INTO records (written, kind, facts, prices, digest) VALUES (?, ?, ?, ?, ?)",
            (written, *record, self._last_digest),
        )


def _connect(path: Path, mode: str) -> closing[sqlite3.Connection]:
    address = f"{path.absolute().as_uri()}?mode={mode}"
    return closing(sqlite3.connect(address, _PATIENCE_SECONDS, isolation_level=None, uri=True))


@contextmanager
def transaction(path: Path, *, writes: bool) -> Iterator[Database]:
    """What is added is kept if the block ends well. A second writer waits for the first."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such journal. Start one with: kalmanbt journal open")
    with _explaining(path), _connect(path, "rw") as connection:
        [application], [version] = (
            connection.execute(f"PRAGMA {name}").fetchone()
            for name in ("application_id", "user_version")
        )
        if version > FORMAT:
            raise InputError(
                f"{path} is in journal format {version}, which is newer than this kalmanbt reads. "
                "Upgrade kalmanbt to use it."
            )
        if (application, version) != (_APPLICATION, FORMAT):
            raise InputError(f"{path} is not a journal, or its beginning is damaged.")
        connection.execute("PRAGMA synchronous = EXTRA")
        connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
        if (finding := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise _damaged(path, " ".join(str(finding).split()))
        yield Database(connection, path)
        connection.execute("COMMIT")


def require_new(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(
            f"{path} exists already. Go on with `kalmanbt journal update`, or choose another name."
        )


@contextmanager
def creation(path: Path) -> Iterator[Database]:
    """The file appears whole or not at all, and never in another's place."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with _explaining(path), _connect(draft, "rwc") as connection:
            connection.executescript(_SCHEMA)
            connection.execute("BEGIN")
            yield Database(connection, path)
            connection.execute("COMMIT")
        try:
            os.link(draft, path)
        except OSError:  # It exists after all, or this drive has no links.
            require_new(path)
            draft.rename(path)
    finally:
        with suppress(OSError):
            draft.unlink()
