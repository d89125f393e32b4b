"""Recognizes a full disk in the errors of files, SQLite and PostgreSQL, and remembers it."""

import errno
import sqlite3
import time
from dataclasses import dataclass
from typing import Literal

from sqlalchemy.exc import DBAPIError

type StorageLocation = Literal["database", "temporary_files"]

DESCRIPTIONS: dict[StorageLocation, str] = {
    "database": "The database's disk is full or rejects writes.",
    "temporary_files": "The disk for temporary files is full.",
}
_FILE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Both databases report a quota or a file size limit as a general write error.
_SQLITE_ERRORS = (
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR_WRITE,
    sqlite3.SQLITE_IOERR_FSYNC,
    sqlite3.SQLITE_IOERR_SHMSIZE,
)
_POSTGRES_DISK_FULL, _POSTGRES_EXTEND_FUNCTIONS = "53100", ("mdextend", "mdzeroextend")


def find_full_location(error: BaseException | None) -> StorageLocation | None:
    """Return where `error`, or an error that caused it, found no space."""
    if error is None:
        return None
    if isinstance(error, OSError) and error.errno in _FILE_ERRORS:
        return "temporary_files"
    if isinstance(error, DBAPIError):
        diagnostic = getattr(error.orig, "diag", None)
        if getattr(error.orig, "sqlite_errorcode", None) in _SQLITE_ERRORS or (
            diagnostic
            and (
                diagnostic.sqlstate == _POSTGRES_DISK_FULL
                or diagnostic.source_function in _POSTGRES_EXTEND_FUNCTIONS
            )
        ):
            return "database"
    return find_full_location(error.__cause__)


@dataclass
class StorageStatus:
    """What one process and its children have found. A successful test write resets `full`."""

    full: StorageLocation | None = None
    failed_at_s: float | None = None  # on the monotonic clock

    def record_error(self, error: BaseException) -> None:
        self.record_full(find_full_location(error))

    def record_full(self, location: StorageLocation | None) -> None:
        if location:
            self.failed_at_s = time.monotonic()
            self.full = "database" if self.full == "database" else location
