"""The setpoint history, and stored poll responses."""

from datetime import datetime

from sqlalchemy import BigInteger, String, Text
from sqlalchemy.orm import Mapped, mapped_column

from service.buildings.tables import BuildingForeignKey
from service.db.database import Base


class SetpointsRow(Base):
    """The setpoints served from `time` on, whether or not a BMS polled."""

    __tablename__ = "setpoints"

    building_pk: Mapped[BuildingForeignKey] = mapped_column(primary_key=True)
    time: Mapped[datetime] = mapped_column(primary_key=True)
    valid_until: Mapped[datetime]
    mode: Mapped[str] = mapped_column(String(16))
    active: Mapped[bool]
    plan_id: Mapped[int | None] = mapped_column(BigInteger)
    digest: Mapped[str] = mapped_column(String(32))
    packed: Mapped[bytes]


class PollResponseRow(Base):
    """A step's latest response. It is served only while `stamp` matches, and may be lost."""

    __tablename__ = "poll_responses"

    building_pk: Mapped[BuildingForeignKey] = mapped_column(primary_key=True)
    # Alternates between 0 and 1, so that the next step does not replace the current one.
    slot: Mapped[int] = mapped_column(primary_key=True)
    # These three are part of `stamp`, and let a query find outdated rows.
    step_start: Mapped[datetime]
    revision: Mapped[int] = mapped_column(BigInteger)
    plan_id: Mapped[int | None] = mapped_column(BigInteger)
    stamp: Mapped[str] = mapped_column(Text)
    packed: Mapped[bytes]
