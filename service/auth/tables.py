"""Tables of keys (digests only, never secrets) and of the audit log."""

from datetime import datetime
from typing import Any

from sqlalchemy import JSON, Index, String, Text
from sqlalchemy.orm import Mapped, mapped_column

from service.db.database import NEVER_REUSE_IDS, Base, Serial


class KeyRow(Base):
    __tablename__ = "keys"

    id: Mapped[str] = mapped_column(String(16), primary_key=True)
    digest: Mapped[str] = mapped_column(String(200))
    name: Mapped[str] = mapped_column(String(200))
    role: Mapped[str] = mapped_column(String(16))
    buildings: Mapped[list[str] | None] = mapped_column(JSON(none_as_null=True))
    created_at: Mapped[datetime]
    revoked_at: Mapped[datetime | None]
    # Set only for a person's session.
    subject: Mapped[str | None] = mapped_column(Text)
    expires_at: Mapped[datetime | None]
    building_roles: Mapped[dict[str, str] | None] = mapped_column(JSON(none_as_null=True))


class AuditRow(Base):
    """One change. It has no foreign keys, so that it outlives its building and its key."""

    __tablename__ = "audit"
    __table_args__ = (
        Index(None, "building_id", "id"),
        Index(None, "action", "id"),
        Index(None, "building_id", "action", "id"),
        NEVER_REUSE_IDS,
    )

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    time: Mapped[datetime]
    origin: Mapped[str] = mapped_column(String(16))
    key_id: Mapped[str | None] = mapped_column(String(16))
    key_name: Mapped[str | None] = mapped_column(String(200))
    role: Mapped[str | None] = mapped_column(String(16))
    subject: Mapped[str | None] = mapped_column(Text)
    action: Mapped[str] = mapped_column(String(50))
    building_id: Mapped[str | None] = mapped_column(String(200))
    detail: Mapped[dict[str, Any]] = mapped_column(JSON)
