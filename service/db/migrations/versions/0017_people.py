"""Keys that are people's sessions, and acknowledgements of alerts."""

import sqlalchemy as sa
from alembic import op

revision = "0017"
down_revision = "0016"


def upgrade() -> None:
    op.add_column("keys", sa.Column("subject", sa.Text()))
    op.add_column("keys", sa.Column("expires_at", sa.DateTime()))
    op.add_column("keys", sa.Column("building_roles", sa.JSON(none_as_null=True)))
    op.add_column("audit", sa.Column("subject", sa.Text()))
    op.add_column("alerts", sa.Column("acknowledgement", sa.JSON(none_as_null=True)))
