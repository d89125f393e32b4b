"""Equipment faults, their daily evidence, and what plans and alerts need of them."""

import sqlalchemy as sa
from alembic import op

revision = "0019"
down_revision = "0018"


def _create_owner_column(table: str) -> sa.Column[int]:
    owner = sa.ForeignKey("buildings.pk", name=f"fk_{table}_building_pk", ondelete="CASCADE")
    return sa.Column("building_pk", sa.Integer(), owner, nullable=False)


def upgrade() -> None:
    for name in ("unexamined_spans_s", "zone_faults", "fault_alerts"):
        op.add_column("buildings", sa.Column(name, sa.JSON()))
    op.add_column("plans", sa.Column("zone_faults", sa.JSON()))
    op.create_table(
        "faults",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        _create_owner_column("faults"),
        sa.Column("document", sa.JSON(), nullable=False),
        sa.Column("cost_per_day", sa.Double(), nullable=False),
        sa.Column("currency", sa.Text()),
        sa.Column("closed_at", sa.DateTime()),
        sa.Column("acknowledgement", sa.JSON()),
        sa.Column("dismissal", sa.JSON()),
        sa.PrimaryKeyConstraint("id", name="pk_faults"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_faults_building_pk_closed_at", "faults", ["building_pk", "closed_at"])
    op.create_table(
        "fault_days",
        _create_owner_column("fault_days"),
        sa.Column("day", sa.Date(), nullable=False),
        sa.Column("packed", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("building_pk", "day", name="pk_fault_days"),
    )
    op.create_table(
        "fault_examinations",
        _create_owner_column("fault_examinations"),
        sa.Column("started_at", sa.DateTime(), nullable=False),
        sa.Column("digest", sa.String(64), nullable=False),
        sa.Column("fit_digest", sa.String(64)),
        sa.Column("claimed_spans_s", sa.JSON()),
        sa.Column("examined_until", sa.DateTime()),
        sa.Column("skipped_checks", sa.JSON(), nullable=False),
        sa.Column("failure", sa.Text()),
        sa.PrimaryKeyConstraint("building_pk", name="pk_fault_examinations"),
    )
