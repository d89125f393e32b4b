"""Calibration runs, with their reports and fits."""

from datetime import datetime
from enum import StrEnum
from typing import Any

from sqlalchemy import JSON, Double, Index, String, Text, cast
from sqlalchemy.orm import Mapped, column_property, mapped_column, query_expression

from service.buildings.tables import BuildingForeignKey
from service.db.database import NEVER_REUSE_IDS, Base, Serial
from service.jobs.leases import select_lease_expiry

CALIBRATE_JOB_NAME = "calibrate"


type RequestedRange = tuple[datetime | None, datetime | None]  # None selects the default


class CalibrationStatus(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    DONE = "done"
    TOO_LITTLE_DATA = "too_little_data"
    FAILED = "failed"
    INTERRUPTED = "interrupted"


UNFINISHED = (CalibrationStatus.QUEUED, CalibrationStatus.RUNNING)


class CalibrationRow(Base):
    """One calibration run, immutable once it has ended."""

    __tablename__ = "calibrations"
    __table_args__ = (Index(None, "building_pk", "id"), Index(None, "status"), NEVER_REUSE_IDS)

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    building_pk: Mapped[BuildingForeignKey]
    scheduled: Mapped[bool]
    status: Mapped[str] = mapped_column(String(16))
    progress: Mapped[float] = mapped_column(Double, default=0.0)
    # These two are on the service's clock, even for a simulated building.
    created_at: Mapped[datetime]
    # When its progress was last stored, and then its end.
    alive_at: Mapped[datetime]
    lease_expires_at: Mapped[datetime | None] = column_property(
        select_lease_expiry(CALIBRATE_JOB_NAME, cast(id, Text)), expire_on_flush=False
    )
    building_version: Mapped[int]
    requested_start: Mapped[datetime | None]
    requested_end: Mapped[datetime | None]
    read_until: Mapped[datetime | None]
    adopted: Mapped[bool] = mapped_column(default=False)
    outcome: Mapped[str | None] = mapped_column(Text)
    missing: Mapped[list[str]] = mapped_column(JSON, default=list)
    # Copied from the report, so that lists need not load it.
    day_ahead_error_k: Mapped[dict[str, Any] | None] = mapped_column(JSON)
    report: Mapped[dict[str, Any] | None] = mapped_column(JSON)
    # Extracted from the report in SQL, for lists.
    verdict: Mapped[str | None] = query_expression()
    next_step: Mapped[str | None] = query_expression()
    packed_fit: Mapped[bytes | None] = mapped_column(deferred=True)
