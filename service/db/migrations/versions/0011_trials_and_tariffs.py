"""Trials, feeds, problems for alerts, and what plans need of the meter under real tariffs."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    owner = sa.ForeignKey("buildings.pk", name="fk_trials_building_pk", ondelete="CASCADE")
    op.create_table(
        "trials",
        sa.Column("building_pk", sa.Integer(), owner, nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("drawn_at", sa.DateTime(), nullable=False),
        sa.Column("seed", sa.BigInteger(), nullable=False),
        sa.Column("timezone", sa.String(64), nullable=False),
        sa.Column("first_day", sa.Date(), nullable=False),
        sa.Column("block_days", sa.Integer(), nullable=False),
        sa.Column("days", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("building_pk", "number", name="pk_trials"),
    )
    op.add_column("modes", sa.Column("trial_number", sa.Integer()))
    op.add_column("plans", sa.Column("period_to_date", sa.JSON()))
    op.add_column("peak_needs", sa.Column("window_peaks_kw", sa.JSON()))
    op.add_column("buildings", sa.Column("client_problems", sa.JSON()))
    op.add_column("buildings", sa.Column("failing_feeds", sa.JSON()))
    op.add_column("buildings", sa.Column("reads_live", sa.Boolean()))
    op.execute("UPDATE buildings SET reads_live = (measured_at IS NOT NULL)")
    owner = sa.ForeignKey("buildings.pk", name="fk_feeds_building_pk", ondelete="CASCADE")
    op.create_table(
        "feeds",
        sa.Column("building_pk", sa.Integer(), owner, nullable=False),
        sa.Column("name", sa.String(200), nullable=False),
        sa.Column("document", sa.JSON(), nullable=False),
        sa.Column("due_at", sa.DateTime(), nullable=False),
        sa.Column("fetched_at", sa.DateTime()),
        sa.Column("warnings", sa.JSON(), nullable=False),
        sa.Column("failures_in_a_row", sa.Integer(), nullable=False),
        sa.Column("failing_since", sa.DateTime()),
        sa.Column("last_failure", sa.Text()),
        sa.Column("past_from", sa.DateTime()),
        sa.PrimaryKeyConstraint("building_pk", "name", name="pk_feeds"),
    )
    op.create_index("ix_feeds_due_at", "feeds", ["due_at"])
