"""Readings, and the mean power of each demand interval."""

from datetime import datetime

from sqlalchemy import BigInteger, Double
from sqlalchemy.orm import Mapped, mapped_column

from service.buildings.tables import BuildingForeignKey
from service.db.database import Base


class MeasurementRow(Base):
    """The sensor values of one layer at one timestamp. See `layers.py`."""

    __tablename__ = "measurements"

    building_pk: Mapped[BuildingForeignKey] = mapped_column(primary_key=True)
    time: Mapped[datetime] = mapped_column(primary_key=True)
    layer: Mapped[int] = mapped_column(BigInteger, primary_key=True, server_default="0")
    # Valid powers, copied from `packed` for demand intervals and stuck-meter detection.
    site_kw: Mapped[float | None] = mapped_column(Double)
    electric_kw: Mapped[float | None] = mapped_column(Double)
    gas_kw: Mapped[float | None] = mapped_column(Double)
    packed: Mapped[bytes]


class HiddenLayerRow(Base):
    """A layer that readers skip, while an import writes it or an undo deletes it."""

    __tablename__ = "hidden_layers"

    layer: Mapped[int] = mapped_column(BigInteger, primary_key=True, autoincrement=False)
    building_pk: Mapped[BuildingForeignKey]


class DemandRow(Base):
    __tablename__ = "demand_intervals"

    building_pk: Mapped[BuildingForeignKey] = mapped_column(primary_key=True)
    start: Mapped[datetime] = mapped_column(primary_key=True)
    mean_kw: Mapped[float] = mapped_column(Double)
