"""The list of imports, and a layer of readings for each, so that it can be staged and undone."""

import sqlalchemy as sa
from alembic import op

revision = "0018"
down_revision = "0017"

_SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.add_column(
        "buildings", sa.Column("post_layer", sa.BigInteger(), nullable=False, server_default="0")
    )
    with op.batch_alter_table("measurements") as table:
        table.add_column(sa.Column("layer", sa.BigInteger(), nullable=False, server_default="0"))
        table.drop_constraint("pk_measurements", type_="primary")
        table.create_primary_key("pk_measurements", ["building_pk", "time", "layer"])
    op.create_table(
        "hidden_layers",
        sa.Column("layer", sa.BigInteger(), nullable=False, autoincrement=False),
        _create_owner_column("hidden_layers"),
        sa.PrimaryKeyConstraint("layer", name="pk_hidden_layers"),
    )
    op.create_table(
        "imports",
        sa.Column("id", _SERIAL, nullable=False),
        _create_owner_column("imports"),
        sa.Column("kind", sa.String(16), nullable=False),
        sa.Column("status", sa.String(16), nullable=False),
        sa.Column("created_at", sa.DateTime(), nullable=False),
        sa.Column("updated_at", sa.DateTime(), nullable=False),
        sa.Column("author", sa.String(200), nullable=False),
        sa.Column("file_name", sa.String(200)),
        sa.Column("start", sa.DateTime()),
        sa.Column("end", sa.DateTime()),
        sa.Column("series", sa.JSON(), nullable=False),
        sa.Column("equipment", sa.JSON(), nullable=False),
        sa.Column("stored", sa.BigInteger(), nullable=False),
        sa.Column("packed", sa.LargeBinary()),
        sa.Column("pending", sa.LargeBinary()),
        sa.Column("is_pending", sa.Boolean(), nullable=False),
        sa.Column("forecast_revisions", sa.JSON(), nullable=False),
        sa.Column("version", sa.Integer()),
        sa.Column("earlier_tariffs", sa.JSON(none_as_null=True)),
        sa.PrimaryKeyConstraint("id", name="pk_imports"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_imports_building_pk_end", "imports", ["building_pk", "end"])
    op.create_index("ix_imports_is_pending", "imports", ["is_pending"])


def _create_owner_column(table: str) -> sa.Column[int]:
    owner = sa.ForeignKey("buildings.pk", name=f"fk_{table}_building_pk", ondelete="CASCADE")
    return sa.Column("building_pk", sa.Integer(), owner, nullable=False)
