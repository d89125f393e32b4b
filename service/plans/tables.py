"""Tables of plans, their inputs, warm start iterates and daily peaks."""

from datetime import date, datetime
from typing import Any

from sqlalchemy import JSON, BigInteger, Double, Index, UniqueConstraint
from sqlalchemy.orm import Mapped, mapped_column

from building_models.site.faults import ZoneFaults
from service.buildings.tables import BuildingForeignKey
from service.db.database import NEVER_REUSE_IDS, Base, Serial


class PlanRow(Base):
    """A published plan. It never changes, until retention empties its packed columns."""

    __tablename__ = "plans"
    __table_args__ = (
        UniqueConstraint("building_pk", "scheduled_for"),
        Index(None, "building_pk", "start", "id"),
        NEVER_REUSE_IDS,
    )

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    building_pk: Mapped[BuildingForeignKey]
    start: Mapped[datetime]
    # The step whose one scheduled plan this is; null for any other plan.
    scheduled_for: Mapped[datetime | None]
    # The building's revision, which orders concurrent runs and selects the active controls.
    revision: Mapped[int] = mapped_column(BigInteger)
    # These nine columns and the earlier daily peaks reproduce the problem exactly.
    planned_at: Mapped[datetime]
    building_version: Mapped[int]
    calibration_id: Mapped[int | None] = mapped_column(BigInteger)
    forecast_revision: Mapped[int] = mapped_column(BigInteger)
    peak_so_far_kw: Mapped[float] = mapped_column(Double)
    period_to_date: Mapped[dict[str, Any] | None] = mapped_column(JSON(none_as_null=True))
    zone_faults: Mapped[ZoneFaults | None] = mapped_column(JSON(none_as_null=True))
    previous_id: Mapped[int | None] = mapped_column(BigInteger)
    packed_state: Mapped[bytes]

    summary: Mapped[dict[str, Any]] = mapped_column(JSON)
    packed: Mapped[bytes]


class WarmStartRow(Base):
    """The solver's iterate for a building's latest plan. Losing it costs only time."""

    __tablename__ = "warm_starts"

    building_pk: Mapped[BuildingForeignKey] = mapped_column(primary_key=True)
    packed: Mapped[bytes]


class DailyPeakRow(Base):
    """A local day's peak demand, as estimated by its first plan. It never changes."""

    __tablename__ = "peak_needs"

    building_pk: Mapped[BuildingForeignKey] = mapped_column(primary_key=True)
    day: Mapped[date] = mapped_column(primary_key=True)
    kw: Mapped[float] = mapped_column(Double)
    # The peak within each time-of-use demand charge's hours.
    window_peaks_kw: Mapped[dict[str, float] | None] = mapped_column(JSON(none_as_null=True))
