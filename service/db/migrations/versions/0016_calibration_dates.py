"""The dates that a user chose for a calibration."""

import sqlalchemy as sa
from alembic import op

revision = "0016"
down_revision = "0015"


def upgrade() -> None:
    op.add_column("calibrations", sa.Column("requested_start", sa.DateTime()))
    op.add_column("calibrations", sa.Column("requested_end", sa.DateTime()))
