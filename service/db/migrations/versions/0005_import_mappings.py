"""Saved mappings from a trend export's columns to zones and fields."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    owner = sa.ForeignKey("buildings.pk", name="fk_import_mappings_building_pk", ondelete="CASCADE")
    op.create_table(
        "import_mappings",
        sa.Column("building_pk", sa.Integer(), owner, nullable=False),
        sa.Column("name", sa.String(200), nullable=False),
        sa.Column("document", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("building_pk", "name", name="pk_import_mappings"),
    )
