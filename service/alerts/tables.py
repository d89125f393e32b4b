"""Tables of alerts, diagnostics snapshots and queued webhook notices."""

from datetime import datetime
from typing import Any

from sqlalchemy import JSON, Index, String, Text
from sqlalchemy.orm import Mapped, mapped_column

from service.buildings.tables import BuildingForeignKey
from service.db.database import NEVER_REUSE_IDS, Base, Serial


class AlertRow(Base):
    """A building has at most one open alert of a kind; writers lock its row to keep it so."""

    __tablename__ = "alerts"
    __table_args__ = (
        Index(None, "building_pk", "id"),
        Index(None, "cleared_at", "building_pk"),
        NEVER_REUSE_IDS,
    )

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    building_pk: Mapped[BuildingForeignKey]
    kind: Mapped[str] = mapped_column(String(32))
    severity: Mapped[str] = mapped_column(String(16))
    since: Mapped[datetime]
    cleared_at: Mapped[datetime | None]
    message: Mapped[str] = mapped_column(Text)
    remedy: Mapped[str] = mapped_column(Text)
    zones: Mapped[list[str]] = mapped_column(JSON)
    acknowledgement: Mapped[dict[str, Any] | None] = mapped_column(JSON(none_as_null=True))


class DiagnosticsSnapshotRow(Base):
    """A building's cached diagnostics snapshot. It is rebuilt if it is lost."""

    __tablename__ = "checkups"

    building_pk: Mapped[BuildingForeignKey] = mapped_column(primary_key=True)
    document: Mapped[str] = mapped_column(Text)


class NoticeRow(Base):
    """An alert change that has not yet been delivered to the webhook."""

    __tablename__ = "notices"
    __table_args__ = NEVER_REUSE_IDS

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    created_at: Mapped[datetime]
    body: Mapped[dict[str, Any]] = mapped_column(JSON)
