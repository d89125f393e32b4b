"""Overrides, demand-response events, modes, and when the BMS last polled."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    _timed_table(
        "overrides",
        sa.Column("zone", sa.String(200)),
        sa.Column("air_handler", sa.String(200)),
        sa.Column("held", sa.JSON(), nullable=False),
    )
    _timed_table(
        "events",
        sa.Column("power_cap_kw", sa.Double(), nullable=False),
        sa.Column("comfort_min_c", sa.Double()),
        sa.Column("comfort_max_c", sa.Double()),
    )
    op.create_table(
        "modes",
        _owner("modes"),
        sa.Column("time", sa.DateTime(), nullable=False),
        sa.Column("mode", sa.String(16), nullable=False),
        sa.PrimaryKeyConstraint("building_pk", "time", name="pk_modes"),
    )
    mode = sa.Column("control_mode", sa.String(16), nullable=False, server_default="active")
    op.add_column("buildings", mode)
    op.add_column("buildings", sa.Column("polled_at", sa.DateTime()))


def _owner(table: str) -> sa.Column[int]:
    owner = sa.ForeignKey("buildings.pk", name=f"fk_{table}_building_pk", ondelete="CASCADE")
    return sa.Column("building_pk", sa.Integer(), owner, nullable=False)


def _timed_table(name: str, *columns: sa.Column[Any]) -> None:
    op.create_table(
        name,
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        _owner(name),
        sa.Column("start", sa.DateTime(), nullable=False),
        sa.Column("ends_at", sa.DateTime(), nullable=False),
        sa.Column("cancelled_at", sa.DateTime()),
        sa.Column("revision", sa.BigInteger(), nullable=False),
        sa.Column("cancelled_revision", sa.BigInteger()),
        sa.Column("note", sa.Text(), nullable=False),
        *columns,
        sa.PrimaryKeyConstraint("id", name=f"pk_{name}"),
        sqlite_autoincrement=True,
    )
    op.create_index(f"ix_{name}_building_pk_ends_at", name, ["building_pk", "ends_at"])
