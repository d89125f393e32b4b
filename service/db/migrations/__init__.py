"""Brings a database to the schema of this release."""

import threading
from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import inspect, text
from sqlalchemy.orm import Session

from service.core.errors import ConflictError
from service.db.database import Database, acquire_advisory_lock

if TYPE_CHECKING:  # Alembic is slow to import, and most commands find nothing to migrate.
    from alembic.config import Config

_DIRECTORY = Path(__file__).parent
_alembic_lock = threading.Lock()  # Alembic keeps the running migration in a global.


def migrate_database(database: Database) -> None:
    """Apply the missing migrations in one transaction. Safe for concurrent processes."""
    with database.read() as session:
        if _is_current(session):
            return
    with database.write() as session:
        if database.engine.dialect.name == "postgresql":
            # Wait without limit for another replica's migration.
            session.execute(text("SET LOCAL lock_timeout = 0"))
        acquire_advisory_lock(session, "migrations")
        if not _is_current(session):
            from alembic import command

            config = _build_config()
            config.attributes["connection"] = session.connection()
            with _alembic_lock:
                command.upgrade(config, "head")


def _is_current(session: Session) -> bool:
    """Return whether the schema is the latest. Raise ConflictError for a later release's."""
    if not inspect(session.connection()).has_table("alembic_version"):
        return False
    revision: str | None = session.scalar(text("SELECT version_num FROM alembic_version"))
    # Each migration's file name starts with its revision.
    revisions = sorted(path.name[:4] for path in _DIRECTORY.glob("versions/[0-9]*.py"))
    if revision is not None and revision not in revisions:
        raise ConflictError(
            f"The database has schema {revision!r}, which this release does not know.",
            remedy="Upgrade zoneflow, or point ZONEFLOW_DATABASE_URL at another database.",
        )
    return revision == revisions[-1]


def _build_config() -> Config:
    from alembic.config import Config

    config = Config()
    config.set_main_option("script_location", str(_DIRECTORY).replace("%", "%%"))
    return config
