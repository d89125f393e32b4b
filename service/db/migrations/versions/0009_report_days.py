"""The accounts of finished days."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    owner = sa.ForeignKey("buildings.pk", name="fk_report_days_building_pk", ondelete="CASCADE")
    op.create_table(
        "report_days",
        sa.Column("building_pk", sa.Integer(), owner, nullable=False),
        sa.Column("start", sa.DateTime(), nullable=False),
        sa.Column("claim", sa.String(32), nullable=False),
        sa.Column("digest", sa.String(64)),
        sa.Column("figures", sa.JSON()),
        sa.PrimaryKeyConstraint("building_pk", "start", name="pk_report_days"),
    )
