"""Feedback gains, with the model that they were designed for."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    owner = sa.ForeignKey("buildings.pk", name="fk_gains_building_pk", ondelete="CASCADE")
    op.create_table(
        "gains",
        sa.Column("building_pk", sa.Integer(), owner, nullable=False),
        sa.Column("digest", sa.String(64), nullable=False),
        sa.Column("fit_digest", sa.String(64)),
        sa.Column("designed_at", sa.DateTime()),
        sa.Column("retry_at", sa.DateTime()),
        sa.Column("failure", sa.Text()),
        sa.Column("packed", sa.LargeBinary()),
        sa.PrimaryKeyConstraint("building_pk", name="pk_gains"),
    )
    op.add_column("buildings", sa.Column("gains_stamp", sa.String(32)))
