"""Poll responses that one process computes and any other serves."""

import sqlalchemy as sa
from alembic import op

revision = "0020"
down_revision = "0019"


def upgrade() -> None:
    owner = sa.ForeignKey("buildings.pk", name="fk_poll_responses_building_pk", ondelete="CASCADE")
    op.create_table(
        "poll_responses",
        sa.Column("building_pk", sa.Integer(), owner, nullable=False),
        sa.Column("slot", sa.Integer(), nullable=False),
        sa.Column("step_start", sa.DateTime(), nullable=False),
        sa.Column("revision", sa.BigInteger(), nullable=False),
        sa.Column("plan_id", sa.BigInteger()),
        sa.Column("stamp", sa.Text(), nullable=False),
        sa.Column("packed", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("building_pk", "slot", name="pk_poll_responses"),
    )
