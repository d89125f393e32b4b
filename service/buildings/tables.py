"""Buildings and their versions."""

from datetime import date, datetime
from typing import Annotated, Any

from sqlalchemy import JSON, BigInteger, ForeignKey, String, Text, UniqueConstraint
from sqlalchemy.orm import Mapped, mapped_column

from building_models.site.faults import ZoneFaults
from service.db.database import NEVER_REUSE_IDS, Base

BuildingForeignKey = Annotated[int, mapped_column(ForeignKey("buildings.pk", ondelete="CASCADE"))]


class BuildingRow(Base):
    """A building's state, including all that a poll needs to validate its cached response."""

    __tablename__ = "buildings"
    __table_args__ = NEVER_REUSE_IDS

    pk: Mapped[int] = mapped_column(primary_key=True)
    id: Mapped[str] = mapped_column(String(200), unique=True)
    name: Mapped[str | None] = mapped_column(Text)
    version: Mapped[int]
    # Of the current version's document.
    digest: Mapped[str] = mapped_column(String(64))
    simulated: Mapped[bool]
    step_minutes: Mapped[int]
    # Incremented by any change to a plan's inputs.
    revision: Mapped[int] = mapped_column(BigInteger, default=0)
    # Counts posts and withdrawals of forecasts.
    forecast_revision: Mapped[int] = mapped_column(BigInteger, default=0)
    # A new random value for each forecast revision, so that no restored database repeats it.
    forecast_stamp: Mapped[str | None] = mapped_column(String(32))
    # The calibration in use, its fit's digest, and when an operator pinned that choice.
    calibration_id: Mapped[int | None] = mapped_column(BigInteger)
    fit_digest: Mapped[str | None] = mapped_column(String(64))
    pinned_at: Mapped[datetime | None]
    # Random, and new with each design of feedback gains.
    gains_stamp: Mapped[str | None] = mapped_column(String(32))
    # "active", "shadow", "off" or "trial".
    control_mode: Mapped[str] = mapped_column(String(16), default="active", server_default="active")
    # Approximate time of the last BMS poll.
    polled_at: Mapped[datetime | None]
    measured_at: Mapped[datetime | None]
    # The layer of readings that posts are merged into.
    post_layer: Mapped[int] = mapped_column(BigInteger, default=0, server_default="0")
    # Whether any reading has arrived live, as opposed to in a history import.
    reads_live: Mapped[bool | None]
    plan_id: Mapped[int | None] = mapped_column(BigInteger)
    planned_at: Mapped[datetime | None]
    # The last plan, in order of start, that retention has processed.
    thinned_through_id: Mapped[int | None] = mapped_column(BigInteger)
    due_at: Mapped[datetime | None] = mapped_column(index=True)
    failures_in_a_row: Mapped[int] = mapped_column(default=0)
    last_failure: Mapped[str | None] = mapped_column(Text)
    # What a BACnet client last reported, by kind of problem.
    client_problems: Mapped[dict[str, Any] | None] = mapped_column(JSON(none_as_null=True))
    # The client's last `ClientState`: its heartbeats, and whether it holds points.
    client_state: Mapped[dict[str, Any] | None] = mapped_column(JSON(none_as_null=True))
    # The start time and cause of each feed's failure, by feed name.
    failing_feeds: Mapped[dict[str, Any] | None] = mapped_column(JSON(none_as_null=True))
    # The [first, last] times of the inputs that changed since fault detection last started.
    unexamined_spans_s: Mapped[list[list[float]] | None] = mapped_column(JSON(none_as_null=True))
    # The open faults that affect control, and the start, message and zones of each threat's alert.
    zone_faults: Mapped[ZoneFaults | None] = mapped_column(JSON(none_as_null=True))
    fault_alerts: Mapped[dict[str, Any] | None] = mapped_column(JSON(none_as_null=True))


class VersionRow(Base):
    """An immutable building document, as submitted."""

    __tablename__ = "building_versions"
    __table_args__ = (UniqueConstraint("building_pk", "number"),)

    pk: Mapped[int] = mapped_column(primary_key=True)
    building_pk: Mapped[BuildingForeignKey]
    number: Mapped[int]
    created_at: Mapped[datetime]
    digest: Mapped[str] = mapped_column(String(64))
    document: Mapped[dict[str, Any]] = mapped_column(JSON)


class EarlierTariffRow(Base):
    """A tariff that a new rate has replaced. It applies from the end of the one before it."""

    __tablename__ = "earlier_tariffs"

    building_pk: Mapped[BuildingForeignKey] = mapped_column(primary_key=True)
    end_date: Mapped[date] = mapped_column(primary_key=True)  # the next rate's first local day
    version: Mapped[int]  # of the building document that holds it
