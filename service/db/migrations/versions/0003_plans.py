"""Plans, warm starts and the setpoints in force."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.create_table(
        "plans",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        _building_column("plans"),
        sa.Column("start", sa.DateTime(), nullable=False),
        sa.Column("scheduled_for", sa.DateTime()),
        sa.Column("revision", sa.BigInteger(), nullable=False),
        sa.Column("planned_at", sa.DateTime(), nullable=False),
        sa.Column("building_version", sa.Integer(), nullable=False),
        sa.Column("forecast_revision", sa.BigInteger(), nullable=False),
        sa.Column("peak_so_far_kw", sa.Double(), nullable=False),
        sa.Column("previous_id", sa.BigInteger()),
        sa.Column("summary", sa.JSON(), nullable=False),
        sa.Column("packed_state", sa.LargeBinary(), nullable=False),
        sa.Column("packed", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_plans"),
        sa.UniqueConstraint(
            "building_pk", "scheduled_for", name="uq_plans_building_pk_scheduled_for"
        ),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_plans_building_pk_start_id", "plans", ["building_pk", "start", "id"])
    op.create_table(
        "warm_starts",
        _building_column("warm_starts"),
        sa.Column("packed", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("building_pk", name="pk_warm_starts"),
    )
    op.create_table(
        "peak_needs",
        _building_column("peak_needs"),
        sa.Column("day", sa.Date(), nullable=False),
        sa.Column("kw", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("building_pk", "day", name="pk_peak_needs"),
    )
    op.create_table(
        "setpoints",
        _building_column("setpoints"),
        sa.Column("time", sa.DateTime(), nullable=False),
        sa.Column("valid_until", sa.DateTime(), nullable=False),
        sa.Column("mode", sa.String(16), nullable=False),
        sa.Column("active", sa.Boolean(), nullable=False),
        sa.Column("plan_id", sa.BigInteger()),
        sa.Column("digest", sa.String(32), nullable=False),
        sa.Column("packed", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("building_pk", "time", name="pk_setpoints"),
    )


def _building_column(table: str) -> sa.Column[int]:
    owner = sa.ForeignKey("buildings.pk", name=f"fk_{table}_building_pk", ondelete="CASCADE")
    return sa.Column("building_pk", sa.Integer(), owner, nullable=False)
