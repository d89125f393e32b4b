"""Leases, which give one process at a time the right to run a job for a key.

The holder renews its lease while it runs. If the holder is killed, the lease expires.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from uuid import uuid4

from sqlalchemy import (
    ScalarSelect,
    SQLColumnExpression,
    String,
    Text,
    bindparam,
    delete,
    select,
    text,
    update,
)
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.orm import Mapped, Session, mapped_column

from service.context import Context
from service.core.errors import ConflictError
from service.db.database import Base, UtcDateTime
from service.db.prepared import Prepared

LEASE_DURATION = timedelta(seconds=30)
RENEWAL_INTERVAL_S = 2.0
# An expiry further ahead than this was written before the clock was set back.
MAX_LEASE_DURATION = timedelta(minutes=2)

logger = logging.getLogger(__name__)


class LeaseHeldError(ConflictError):
    """Another run holds the lease, so this one did nothing."""


class LeaseRow(Base):
    __tablename__ = "job_leases"

    job_name: Mapped[str] = mapped_column(String(32), primary_key=True)
    job_key: Mapped[str] = mapped_column(Text, primary_key=True)
    token: Mapped[str] = mapped_column(String(32))
    expires_at: Mapped[datetime]


# SQLAlchemy has no portable upsert, but SQLite and PostgreSQL accept the same SQL.
_ACQUIRE = Prepared(
    text("""
    INSERT INTO job_leases (job_name, job_key, token, expires_at)
    VALUES (:name, :key, :holder, :expiry)
    ON CONFLICT (job_name, job_key) DO UPDATE SET token = :holder, expires_at = :expiry
    WHERE job_leases.expires_at <= :now OR job_leases.expires_at > :max_expiry
""").bindparams(*(bindparam(name, type_=UtcDateTime) for name in ("expiry", "now", "max_expiry")))
)
_IS_HELD = (
    (LeaseRow.job_name == bindparam("name"))
    & (LeaseRow.job_key == bindparam("key"))
    & (LeaseRow.token == bindparam("holder"))
)
_UPDATE = Prepared(update(LeaseRow).where(_IS_HELD))
_DELETE = Prepared(delete(LeaseRow).where(_IS_HELD))


@dataclass
class Lease:
    """One run's lease. Once another run has taken it over, its methods change nothing."""

    job_name: str
    key: str
    token: str = field(default_factory=lambda: uuid4().hex)
    is_held: bool = False

    def release(self, session: Session) -> None:
        """A handler may call this in its last transaction, which saves a commit."""
        _DELETE.execute(session.connection(), self._get_parameters())
        self.is_held = False

    def postpone(self, session: Session, retry_at: datetime) -> None:
        """Block the key until `retry_at`, which is at most `MAX_LEASE_DURATION` ahead."""
        self._update_row(session, token="", expires_at=retry_at)
        self.is_held = False

    def acquire(self, session: Session, now: datetime) -> None:
        """Raise LeaseHeldError if another run holds the lease."""
        times = {"now": now, "expiry": now + LEASE_DURATION, "max_expiry": now + MAX_LEASE_DURATION}
        if not _ACQUIRE.execute(session.connection(), self._get_parameters() | times):
            raise LeaseHeldError(f"The job is running for {self.key!r}.", remedy="Wait for it.")
        self.is_held = True

    @contextmanager
    def hold(self, context: Context) -> Iterator[bool]:
        """Yield whether the lease was acquired, and renew it until the block ends."""
        with suppress(LeaseHeldError), context.database.write() as session:
            self.acquire(session, context.clock())
        with self.keep_renewed(context):
            yield self.is_held

    def keep_renewed(self, context: Context) -> AbstractContextManager[None]:
        return context.get_shared(_LeaseRenewer).track(context, self)

    def renew(self, context: Context) -> None:
        try:
            with context.database.write() as session:
                self._update_row(session, expires_at=context.clock() + LEASE_DURATION)
        except SQLAlchemyError as error:
            logger.warning("The %s lease of %r was not renewed: %s", self.job_name, self.key, error)

    def _update_row(self, session: Session, **columns: object) -> None:
        _UPDATE.execute(session.connection(), self._get_parameters() | columns)

    def _get_parameters(self) -> dict[str, object]:
        return {"name": self.job_name, "key": self.key, "holder": self.token}


class _LeaseRenewer:
    """One thread renews a process's leases, so that successive runs start no thread."""

    def __init__(self) -> None:
        self._leases: list[Lease] = []
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()

    @contextmanager
    def track(self, context: Context, lease: Lease) -> Iterator[None]:
        with self._lock:
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(
                    target=self._renew_periodically, args=(context,), name="leases", daemon=True
                )
                self._thread.start()
            self._leases.append(lease)
        try:
            yield
        finally:
            with self._lock:
                self._leases.remove(lease)

    def _renew_periodically(self, context: Context) -> None:
        while True:
            time.sleep(RENEWAL_INTERVAL_S)
            with self._lock:
                if not (leases := self._leases.copy()):
                    self._thread = None
                    return
            for lease in leases:
                lease.renew(context)


def select_lease_expiry(
    job_name: str, key: SQLColumnExpression[str] | str
) -> ScalarSelect[datetime]:
    """Return a subquery for `is_lease_active`. It is NULL if `key` has no lease."""
    return (
        select(LeaseRow.expires_at)
        .where(LeaseRow.job_name == job_name, LeaseRow.job_key == key)
        .correlate_except(LeaseRow)
        .scalar_subquery()
    )


def is_lease_active(expires_at: datetime | None, now: datetime) -> bool:
    return expires_at is not None and now < expires_at <= now + MAX_LEASE_DURATION
