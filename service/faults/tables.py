"""Equipment faults, the daily evidence for them, and each building's last examination."""

from datetime import date, datetime
from typing import Any

from sqlalchemy import JSON, Double, Index, String, Text
from sqlalchemy.orm import Mapped, mapped_column

from service.buildings.tables import BuildingForeignKey
from service.db.database import NEVER_REUSE_IDS, Base, Serial


class FaultRow(Base):
    """One episode of a fault. Writers lock the building's row."""

    __tablename__ = "faults"
    __table_args__ = (Index(None, "building_pk", "closed_at"), NEVER_REUSE_IDS)

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    building_pk: Mapped[BuildingForeignKey]
    # A `diagnostics.Fault`. `cost_per_day` is copied from it for sorting.
    document: Mapped[dict[str, Any]] = mapped_column(JSON)
    cost_per_day: Mapped[float] = mapped_column(Double)
    currency: Mapped[str | None] = mapped_column(Text)
    closed_at: Mapped[datetime | None]
    # These two are `Acknowledgement` documents.
    acknowledgement: Mapped[dict[str, Any] | None] = mapped_column(JSON(none_as_null=True))
    dismissal: Mapped[dict[str, Any] | None] = mapped_column(JSON(none_as_null=True))


class FaultDayRow(Base):
    """The `DayEvidence` of one local day."""

    __tablename__ = "fault_days"

    building_pk: Mapped[BuildingForeignKey] = mapped_column(primary_key=True)
    day: Mapped[date] = mapped_column(primary_key=True)
    packed: Mapped[bytes]


class ExaminationRow(Base):
    """The state of a building's fault detection. Without this row, every reading is unexamined."""

    __tablename__ = "fault_examinations"

    building_pk: Mapped[BuildingForeignKey] = mapped_column(primary_key=True)
    started_at: Mapped[datetime]
    # The model that the stored days were summarized with.
    digest: Mapped[str] = mapped_column(String(64))
    fit_digest: Mapped[str | None] = mapped_column(String(64))
    # The spans that the last run took from the building. They remain if it did not finish.
    claimed_spans_s: Mapped[list[list[float]] | None] = mapped_column(JSON(none_as_null=True))
    examined_until: Mapped[datetime | None]
    skipped_checks: Mapped[list[dict[str, Any]]] = mapped_column(JSON)
    failure: Mapped[str | None] = mapped_column(Text)
