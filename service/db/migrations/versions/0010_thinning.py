"""How far each building's plans have been thinned."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    op.add_column("buildings", sa.Column("thinned_through_id", sa.BigInteger()))
