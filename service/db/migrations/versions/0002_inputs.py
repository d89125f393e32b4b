"""Buildings, forecasts and measurements."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    _create_buildings()
    _create_forecasts()
    _create_measurements()


def _create_buildings() -> None:
    op.create_table(
        "buildings",
        _required("pk", sa.Integer()),
        _required("id", sa.String(200)),
        sa.Column("name", sa.Text()),
        _required("version", sa.Integer()),
        _required("digest", sa.String(64)),
        _required("simulated", sa.Boolean()),
        _required("step_minutes", sa.Integer()),
        _required("revision", sa.BigInteger()),
        _required("forecast_revision", sa.BigInteger()),
        sa.Column("forecast_stamp", sa.String(32)),
        sa.Column("measured_at", sa.DateTime()),
        sa.Column("plan_id", sa.BigInteger()),
        sa.Column("planned_at", sa.DateTime()),
        sa.Column("due_at", sa.DateTime()),
        _required("failures_in_a_row", sa.Integer()),
        sa.Column("last_failure", sa.Text()),
        sa.PrimaryKeyConstraint("pk", name="pk_buildings"),
        sa.UniqueConstraint("id", name="uq_buildings_id"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_buildings_due_at", "buildings", ["due_at"])
    _create_of_building(
        "building_versions",
        ["pk"],
        _required("pk", sa.Integer()),
        _required("number", sa.Integer()),
        _required("created_at", sa.DateTime()),
        _required("digest", sa.String(64)),
        _required("document", sa.JSON()),
        sa.UniqueConstraint(
            "building_pk", "number", name="uq_building_versions_building_pk_number"
        ),
    )


def _create_forecasts() -> None:
    _create_of_building(
        "forecast_changes",
        ["building_pk", "revision"],
        _required("revision", sa.BigInteger()),
        _required("posted_at", sa.DateTime()),
        _required("withdrawn", sa.Boolean()),
        _required("start_s", sa.Double()),
        _required("end_s", sa.Double()),
        _required("packed", sa.LargeBinary()),
    )
    _create_index("forecast_changes", "building_pk", "end_s", "start_s", "revision")
    _create_of_building(
        "forecast_blocks",
        ["pk"],
        _required("pk", sa.BigInteger().with_variant(sa.Integer(), "sqlite")),
        _required("series", sa.String(50)),
        sa.Column("zone", sa.String(200)),
        _required("start_s", sa.Double()),
        _required("end_s", sa.Double()),
        _required("packed", sa.LargeBinary()),
    )
    _create_index("forecast_blocks", "building_pk", "end_s", "start_s")


def _create_measurements() -> None:
    _create_of_building(
        "measurements",
        ["building_pk", "time"],
        _required("time", sa.DateTime()),
        sa.Column("site_kw", sa.Double()),
        sa.Column("electric_kw", sa.Double()),
        _required("packed", sa.LargeBinary()),
    )
    _create_of_building(
        "demand_intervals",
        ["building_pk", "start"],
        _required("start", sa.DateTime()),
        _required("mean_kw", sa.Double()),
    )


def _required(name: str, kind: sa.types.TypeEngine[Any]) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False)


def _create_of_building(table: str, key: list[str], *parts: sa.schema.SchemaItem) -> None:
    op.create_table(
        table,
        _required("building_pk", sa.Integer()),
        *parts,
        sa.PrimaryKeyConstraint(*key, name=f"pk_{table}"),
        sa.ForeignKeyConstraint(
            ["building_pk"], ["buildings.pk"], name=f"fk_{table}_building_pk", ondelete="CASCADE"
        ),
    )


def _create_index(table: str, *columns: str) -> None:
    op.create_index("_".join(["ix", table, *columns]), table, list(columns))
