"""Imports and saved mappings."""

from datetime import datetime
from enum import StrEnum
from typing import Any, Literal

from sqlalchemy import JSON, BigInteger, Index, String
from sqlalchemy.orm import Mapped, mapped_column

from service.auth.audit_log import Actor
from service.buildings.tables import BuildingForeignKey
from service.core.roles import ApiKey
from service.db.database import NEVER_REUSE_IDS, Base, Serial

ImportKind = Literal["series", "zones", "tariff"]


class ImportStatus(StrEnum):
    STAGING = "staging"
    STORED = "stored"
    UNDONE = "undone"
    DISCARDED = "discarded"  # never committed


class ImportRow(Base):
    """One imported file, with what is needed to undo it."""

    __tablename__ = "imports"
    __table_args__ = (Index(None, "building_pk", "end"), NEVER_REUSE_IDS)

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    building_pk: Mapped[BuildingForeignKey]
    kind: Mapped[str] = mapped_column(String(16))
    status: Mapped[str] = mapped_column(String(16), default=ImportStatus.STORED)
    created_at: Mapped[datetime]
    updated_at: Mapped[datetime]
    author: Mapped[str] = mapped_column(String(200))
    file_name: Mapped[str | None] = mapped_column(String(200))
    start: Mapped[datetime | None]
    end: Mapped[datetime | None]
    series: Mapped[list[str]] = mapped_column(JSON, default=list)
    # Zones and air handlers, and "" for the building. For a zone list, its zones.
    equipment: Mapped[list[str]] = mapped_column(JSON, default=list)
    stored: Mapped[int] = mapped_column(BigInteger, default=0)
    # The times of its readings, and the times and layers of those that an earlier import holds.
    # Its notes are the checksum of its content.
    packed: Mapped[bytes | None]
    # The times whose derived data is still to be updated, or whose rows are still to be deleted.
    pending: Mapped[bytes | None]
    is_pending: Mapped[bool] = mapped_column(default=False, index=True)
    # Its change to the forecasts, then the changes that reverted it.
    forecast_revisions: Mapped[list[int]] = mapped_column(JSON, default=list)
    # The building version that it saved, and the earlier tariffs' versions by end date before that.
    version: Mapped[int | None]
    earlier_tariffs: Mapped[dict[str, int] | None] = mapped_column(JSON(none_as_null=True))

    @classmethod
    def create(
        cls, kind: ImportKind, actor: Actor, file_name: str | None, now: datetime
    ) -> ImportRow:
        author = (actor.name or actor.id) if isinstance(actor, ApiKey) else actor
        name = file_name and "".join(filter(str.isprintable, file_name))[-200:]
        return cls(kind=kind, author=author, file_name=name, created_at=now, updated_at=now)

    @property
    def layer(self) -> int:
        return 2 * self.id + 1


class MappingRow(Base):
    __tablename__ = "import_mappings"

    building_pk: Mapped[BuildingForeignKey] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(String(200), primary_key=True)
    document: Mapped[dict[str, Any]] = mapped_column(JSON)
