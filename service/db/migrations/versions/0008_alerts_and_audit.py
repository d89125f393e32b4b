"""The audit log, alerts, each building's last checkup, and notices that await the webhook."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def _owner(table: str) -> sa.Column[int]:
    key = sa.ForeignKey("buildings.pk", name=f"fk_{table}_building_pk", ondelete="CASCADE")
    return sa.Column("building_pk", sa.Integer(), key, nullable=False)


def upgrade() -> None:
    op.create_table(
        "audit",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("time", sa.DateTime(), nullable=False),
        sa.Column("origin", sa.String(16), nullable=False),
        sa.Column("key_id", sa.String(16)),
        sa.Column("key_name", sa.String(200)),
        sa.Column("role", sa.String(16)),
        sa.Column("action", sa.String(50), nullable=False),
        sa.Column("building_id", sa.String(200)),
        sa.Column("detail", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_audit"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_audit_building_id_id", "audit", ["building_id", "id"])
    op.create_index("ix_audit_action_id", "audit", ["action", "id"])
    op.create_index("ix_audit_building_id_action_id", "audit", ["building_id", "action", "id"])
    op.create_table(
        "alerts",
        sa.Column("id", SERIAL, nullable=False),
        _owner("alerts"),
        sa.Column("kind", sa.String(32), nullable=False),
        sa.Column("severity", sa.String(16), nullable=False),
        sa.Column("since", sa.DateTime(), nullable=False),
        sa.Column("cleared_at", sa.DateTime()),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("remedy", sa.Text(), nullable=False),
        sa.Column("zones", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_alerts"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_alerts_building_pk_id", "alerts", ["building_pk", "id"])
    op.create_index("ix_alerts_cleared_at_building_pk", "alerts", ["cleared_at", "building_pk"])
    op.create_table(
        "checkups",
        _owner("checkups"),
        sa.Column("document", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("building_pk", name="pk_checkups"),
    )
    op.create_table(
        "notices",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("created_at", sa.DateTime(), nullable=False),
        sa.Column("claimed_until", sa.DateTime()),
        sa.Column("body", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_notices"),
        sqlite_autoincrement=True,
    )
