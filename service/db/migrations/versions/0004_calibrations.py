"""Calibrations, the one that a building uses, and the one that a plan was made with."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    owner = sa.ForeignKey("buildings.pk", name="fk_calibrations_building_pk", ondelete="CASCADE")
    op.create_table(
        "calibrations",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("building_pk", sa.Integer(), owner, nullable=False),
        sa.Column("scheduled", sa.Boolean(), nullable=False),
        sa.Column("status", sa.String(16), nullable=False),
        sa.Column("progress", sa.Double(), nullable=False),
        sa.Column("created_at", sa.DateTime(), nullable=False),
        sa.Column("alive_at", sa.DateTime(), nullable=False),
        sa.Column("building_version", sa.Integer(), nullable=False),
        sa.Column("read_until", sa.DateTime()),
        sa.Column("adopted", sa.Boolean(), nullable=False),
        sa.Column("outcome", sa.Text()),
        sa.Column("missing", sa.JSON(), nullable=False),
        sa.Column("day_ahead_error_k", sa.JSON()),
        sa.Column("report", sa.JSON()),
        sa.Column("packed_fit", sa.LargeBinary()),
        sa.PrimaryKeyConstraint("id", name="pk_calibrations"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_calibrations_building_pk_id", "calibrations", ["building_pk", "id"])
    op.create_index("ix_calibrations_status", "calibrations", ["status"])
    op.add_column("buildings", sa.Column("calibration_id", sa.BigInteger()))
    op.add_column("buildings", sa.Column("fit_digest", sa.String(64)))
    op.add_column("buildings", sa.Column("pinned_at", sa.DateTime()))
    op.add_column("plans", sa.Column("calibration_id", sa.BigInteger()))
