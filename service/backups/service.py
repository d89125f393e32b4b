"""Restores a backup in one transaction, safely for processes that have the database open."""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from itertools import count
from pathlib import Path

from sqlalchemy import URL
from sqlalchemy.exc import DBAPIError

from service.auth.audit_log import AuditOrigin, record_audit_entry
from service.backups import files
from service.core.errors import ConflictError, InvalidError, UnavailableError
from service.db.database import Database
from service.db.migrations import migrate_database

_CORRUPTION_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


@dataclass(frozen=True)
class PreservedState:
    """The state of the replaced database that a restore must preserve."""

    last_ids: dict[str, int] = field(default_factory=dict)
    # (digest, revoked_at, id) of each key.
    keys: list[tuple[str, str | None, str]] = field(default_factory=list)


def load_preserved_state(database: Path) -> PreservedState:
    with files.open_sqlite(database, "ro") as connection:
        if not files.list_tables(connection):
            return PreservedState()
        keys = connection.execute("SELECT digest, revoked_at, id FROM keys").fetchall()
        return PreservedState(_load_last_ids(connection), keys)


def apply_preserved_state(backup: sqlite3.Connection, state: PreservedState) -> None:
    """Ensure that no id is reused, and that revoked or replaced keys stay invalid."""
    backup.execute("BEGIN")
    last_ids = _load_last_ids(backup)
    for table, last in state.last_ids.items():
        last_ids[table] = max(last, last_ids.get(table, 0))
    last_ids["buildings"] = _renumber_buildings(backup, last_ids.get("buildings", 0))
    backup.execute("DELETE FROM sqlite_sequence")
    backup.executemany("INSERT INTO sqlite_sequence VALUES (?, ?)", last_ids.items())
    backup.executemany("UPDATE keys SET digest = ?, revoked_at = ? WHERE id = ?", state.keys)
    backup.execute("UPDATE buildings SET due_at = NULL")
    backup.execute("COMMIT")


def _load_last_ids(connection: sqlite3.Connection) -> dict[str, int]:
    return dict(connection.execute("SELECT name, seq FROM sqlite_sequence"))


def _renumber_buildings(backup: sqlite3.Connection, last_pk: int) -> int:
    """Give each building a primary key that no process has used, and return the highest.

    Caches are keyed by it, and running jobs check it before storing. Both then treat the replaced
    buildings as deleted, even if their revisions match.
    """
    old_pks = [pk for (pk,) in backup.execute("SELECT pk FROM buildings ORDER BY pk")]
    changes = list(enumerate(old_pks, start=last_pk + 1))
    foreign_keys = backup.execute(
        'SELECT name, link."from" FROM sqlite_master, pragma_foreign_key_list(name) AS link '
        "WHERE type = 'table' AND link.\"table\" = 'buildings'"
    ).fetchall()
    for table, column in [("buildings", "pk"), *foreign_keys]:
        backup.executemany(f'UPDATE "{table}" SET "{column}" = ? WHERE "{column}" = ?', changes)
    return last_pk + len(changes)


@dataclass(frozen=True)
class RestoreResult:
    # The path of the replaced database's copy, if there was a database.
    replaced: Path | None
    # True if the file is a new one, which a running service does not have open.
    needs_restart: bool


def restore_backup(database: Path, file: Path, now: datetime) -> RestoreResult:
    """The database is not touched until a copy of `file` has passed every check."""
    files.reject_same_file(database, file)
    database = database.resolve()
    replaced_path = _find_unused_path(database, now)
    with files.create_temporary_sibling(database) as staged:
        _stage_backup(file, staged)
        prepare = partial(_prepare_backup, staged, file, now)
        if database.exists():
            try:
                _overwrite_database(database, staged, replaced_path, prepare)
            except sqlite3.DatabaseError as error:
                if error.sqlite_errorcode & 0xFF not in _CORRUPTION_CODES:
                    raise
            else:
                return RestoreResult(replaced_path, needs_restart=False)
        prepare(PreservedState())
        existed = database.exists()
        # A leftover write-ahead log would be replayed into the new file and corrupt it.
        for old, new in zip(
            *map(files.list_database_files, (database, replaced_path)), strict=True
        ):
            if old.exists():
                old.replace(new)
        files.replace_durably(staged, database)
    return RestoreResult(replaced_path if existed else None, needs_restart=True)


def _find_unused_path(database: Path, now: datetime) -> Path:
    stem = f"{database}.replaced-{now:%Y%m%dT%H%M%SZ}"
    names = (Path(f"{stem}-{number}" if number else stem) for number in count())
    return next(name for name in names if not name.exists())


def _stage_backup(file: Path, staged: Path) -> None:
    """Copy `file` to `staged`, verify the copy and migrate it to the current schema."""
    try:
        files.copy_database(file, staged)
        files.verify_database(staged, display_path=file)
        with _open_database(staged) as database:
            migrate_database(database)
    except ConflictError:
        raise ConflictError(
            f"{file} was written by a later release.", remedy="Restore it with that release."
        ) from None
    except (sqlite3.Error, DBAPIError) as error:
        raise InvalidError(
            f"{file} cannot be restored: {getattr(error, 'orig', error)}.",
            remedy="Check that `zoneflow backup` made it, that it is whole, and that the "
            "database's disk has room for a copy.",
        ) from None
    with files.create_temporary_sibling(staged) as empty:
        with _open_database(empty) as database:
            migrate_database(database)
        if missing_columns := _list_columns(empty) - _list_columns(staged):
            raise InvalidError(
                f"{file} is not a whole zoneflow database: it lacks {min(missing_columns)}.",
                remedy="Use another backup.",
            )


def _list_columns(file: Path) -> set[str]:
    with files.open_sqlite(file, "ro") as connection:
        rows = connection.execute(
            "SELECT owner.name, part.name "
            "FROM sqlite_master AS owner, pragma_table_info(owner.name) AS part"
        )
        return {f"{table}.{column}" for table, column in rows}


def _open_database(file: Path) -> closing[Database]:
    return closing(Database(URL.create("sqlite", database=str(file)).render_as_string()))


def _prepare_backup(staged: Path, file: Path, now: datetime, state: PreservedState) -> None:
    with files.open_sqlite(staged, "rw") as backup:
        apply_preserved_state(backup, state)
    with _open_database(staged) as database, database.write() as session:
        name = file.name.encode(errors="replace").decode()
        record_audit_entry(
            session, AuditOrigin.COMMAND_LINE, "database.restore", None, {"file": name}, now
        )


def _overwrite_database(
    database: Path, staged: Path, replaced_path: Path, prepare: Callable[[PreservedState], None]
) -> None:
    """Copy `staged` over `database` atomically, saving the old content at `replaced_path`.

    The copy holds the write lock from its first page. The old content is read after that, so it
    includes every acknowledged write. SQLite restarts the copy when `prepare` changes `staged`.
    """

    def on_progress(status: int, _remaining: int, _total: int) -> None:
        if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            raise UnavailableError(
                f"Another process has kept {database} locked for {files.BUSY_TIMEOUT_S} s.",
                remedy="Try again, or stop the service first.",
            )
        if status == sqlite3.SQLITE_OK and not replaced_path.exists():
            state = load_preserved_state(database)
            with files.create_temporary_sibling(replaced_path) as temporary_file:
                files.copy_database(database, temporary_file)
                files.replace_durably(temporary_file, replaced_path)
            prepare(state)

    with files.open_sqlite(staged, "rw") as source, files.open_sqlite(database, "rw") as target:
        if files.list_tables(target) and not files.is_zoneflow_database(target):
            raise InvalidError(
                f"{database} is another program's database.",
                remedy="Check where this points, or move that file away.",
                field="ZONEFLOW_DATABASE_URL",
            )
        # In other modes the write lock would block reads.
        target.execute("PRAGMA journal_mode = WAL")
        _match_page_size(source, target)
        source.backup(target, pages=1, progress=on_progress)


def _match_page_size(source: sqlite3.Connection, target: sqlite3.Connection) -> None:
    """Convert `source` to the page size of `target`, which cannot change in WAL mode."""
    page_size = target.execute("PRAGMA page_size").fetchone()
    if source.execute("PRAGMA page_size").fetchone() != page_size:
        source.executescript(
            f"PRAGMA journal_mode = DELETE; PRAGMA page_size = {page_size[0]}; VACUUM"
        )
