"""The alert for a full disk. It lives in the API process, since nothing can be stored or leased."""

import logging
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from tempfile import TemporaryFile

from service.alerts.repository import AlertChange
from service.alerts.schemas import Alert, AlertKind, AlertSeverity, Finding
from service.alerts.tables import NoticeRow
from service.alerts.webhook import encode_change, send_events
from service.context import Context
from service.core.storage import DESCRIPTIONS, StorageLocation, find_full_location

CHECK_INTERVAL_S = 2.0
# A smaller write could fit in a file's spare space while plans do not.
TEST_WRITE_BYTES = 2**20
# The webhook gets "cleared" after this long without a failure, and a retry as often.
CLEAR_DELAY_S = 30.0
ALL_BUILDINGS = "*"
_CONSEQUENCES: dict[StorageLocation, str] = {
    "database": "Readings, plans and overrides cannot be stored.",
    "temporary_files": "Imports fail.",
}

logger = logging.getLogger(__name__)


class StorageMonitor:
    """After a write has found no space, repeats a test write until one succeeds."""

    def __init__(self) -> None:
        self._finding: Finding | None = None
        self._unsent: list[AlertChange] = []
        self._retry_at_s = 0.0

    def find_alerts(self, context: Context) -> list[Finding]:
        """Return the finding that applies to every building, if any."""
        if not (location := context.database.storage.full):
            return []
        since = self._finding.since if self._finding else context.clock()
        return [_build_finding(location, since)]

    def check_storage(self, context: Context) -> None:
        status = context.database.storage
        if self._finding is None and (findings := self.find_alerts(context)):
            self._finding = findings[0]
            logger.error("%s", self._finding.message)
            self._unsent.append(AlertChange("opened", _build_alert(self._finding, None)))
        if status.full:
            _test_writes(context)
        elif self._finding and time.monotonic() >= (status.failed_at_s or 0) + CLEAR_DELAY_S:
            logger.info("The disk has space again.")
            alert, self._finding = _build_alert(self._finding, context.clock()), None
            self._unsent.append(AlertChange("cleared", alert))
        if self._unsent and time.monotonic() >= self._retry_at_s:
            del self._unsent[:-2]
            if send_events(context.settings, [*map(encode_change, self._unsent)]):
                self._unsent.clear()
            else:
                self._retry_at_s = time.monotonic() + CLEAR_DELAY_S


def _build_finding(location: StorageLocation, since: datetime) -> Finding:
    return Finding(
        AlertKind.DISK_FULL,
        AlertSeverity.CRITICAL if location == "database" else AlertSeverity.WARNING,
        since,
        f"{DESCRIPTIONS[location]} {_CONSEQUENCES[location]}",
        "Free some space, or enlarge the disk. The service then recovers without a restart.",
    )


def _build_alert(finding: Finding, cleared_at: datetime | None) -> Alert:
    identity = {"id": 0, "building_id": ALL_BUILDINGS, "cleared_at": cleared_at}
    return Alert.model_validate(finding._asdict() | identity)


def _test_writes(context: Context) -> None:
    """Update the status from test writes. Any other failure leaves it unchanged."""
    status, content = context.database.storage, secrets.token_hex(TEST_WRITE_BYTES // 2)
    try:
        if status.full == "database":
            with context.database.write() as session:
                session.add(row := NoticeRow(created_at=context.clock(), body={"test": content}))
                session.flush()
                session.delete(row)
        with TemporaryFile("w") as file:
            file.write(content)
    except Exception as error:
        status.full = find_full_location(error) or status.full
        status.record_error(error)
    else:
        status.full = None


@contextmanager
def monitor_storage(context: Context) -> Iterator[None]:
    finished = threading.Event()

    def check_periodically() -> None:
        while not finished.wait(CHECK_INTERVAL_S):
            context.get_shared(StorageMonitor).check_storage(context)

    thread = threading.Thread(target=check_periodically, name="storage", daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
