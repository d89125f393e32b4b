"""Routes that store readings and serve their history."""

from typing import Annotated, Any

from fastapi import BackgroundTasks, Body, Depends, Request, Response
from pydantic import BaseModel, Field, TypeAdapter, WrapValidator
from sqlalchemy import Connection
from sqlalchemy.orm import Session

from building_models.documents import Measurement
from building_models.documents.base import MAX_SERIES_LENGTH
from building_models.documents.measurement import EXAMPLE, HandlerMeasurement, ZoneMeasurement
from building_models.times import format_iso
from service.auth.guard import MEASURING_ROLES, Permission
from service.buildings.repository import load_detached_building, load_site
from service.buildings.tables import BuildingRow
from service.context import Context
from service.history.routes import add_history_route
from service.history.service import HistoryEntry, HistoryQuery, HistorySource, apply_history_query
from service.http.parameters import BuildingId
from service.http.routing import ContextDep, create_api_router
from service.measurements.packing import unpack_values
from service.measurements.posts import store_posted_readings
from service.measurements.repository import load_stored_page, select_times
from service.measurements.service import validate_readings
from service.measurements.tables import MeasurementRow
from service.measurements.warnings import (
    iter_range_warnings,
    list_sensor_warnings,
    list_spike_warnings,
)
from service.setpoints.polls import prepare_next_poll

router = create_api_router("/v1/buildings", "Measurements")

Batch = Annotated[list[Measurement], Field(max_length=MAX_SERIES_LENGTH, fail_fast=True)]
_BATCH: TypeAdapter[list[Measurement]] = TypeAdapter(Batch)


def _read_one_or_many(raw_value: Any, _: Any) -> Measurement | list[Measurement]:
    """Dispatch on the JSON type, so that errors refer only to the submitted form."""
    if isinstance(raw_value, list):
        return _BATCH.validate_python(raw_value)
    return Measurement.model_validate(raw_value)


OneOrMany = Annotated[
    Measurement | Batch, Body(examples=[EXAMPLE]), WrapValidator(_read_one_or_many)
]


class MeasurementReceipt(BaseModel):
    stored: int = Field(description="How many times had something new or different.")
    unchanged: int = Field(description="How many times had nothing that was not stored already.")
    warnings: list[str]


def _prefetch_building(_: Context, building_id: str, connection: Connection) -> BuildingRow:
    return load_detached_building(connection, building_id)


@router.post(
    "/{building_id}/measurements",
    dependencies=[Depends(Permission(*MEASURING_ROLES, prefetch=_prefetch_building))],
    response_model=MeasurementReceipt,
)
def post_measurements(
    building_id: BuildingId,
    readings: OneOrMany,
    request: Request,
    context: ContextDep,
    background_tasks: BackgroundTasks,
) -> Response:
    """Store one reading or a list, in any order. Readings of one time merge, sensor by sensor."""
    with context.database.read() as session:
        row = request.state.prefetched or load_detached_building(session.connection(), building_id)
        site = load_site(session, row)
    by_time, warnings = validate_readings(site, row, readings, context.clock())
    stored = store_posted_readings(context, request.state.key, building_id, site, by_time)
    warnings += iter_range_warnings(site, by_time)
    with context.database.read() as session:
        warnings += list_spike_warnings(session, row, site, by_time)
        warnings += list_sensor_warnings(session, row, site, by_time)
    background_tasks.add_task(prepare_next_poll, context, building_id)
    receipt = MeasurementReceipt(stored=stored, unchanged=len(by_time) - stored, warnings=warnings)
    return Response(receipt.model_dump_json(), media_type="application/json")


def _read_history(session: Session, row: BuildingRow, window: HistoryQuery) -> list[HistoryEntry]:
    times = apply_history_query(select_times(row.pk), MeasurementRow.time, window)
    return [
        HistoryEntry(format_iso(time), {"time": format_iso(time), **unpack_values(*layers)})
        for time, layers in load_stored_page(session, row.pk, times)
    ]


HISTORY = HistorySource(
    description="Stored readings, oldest first, each in the form in which it can be posted.",
    columns=tuple(
        name for name in Measurement.model_fields if name not in {"time", "zones", "air_handlers"}
    ),
    zone_columns=tuple(ZoneMeasurement.model_fields),
    handler_columns=tuple(HandlerMeasurement.model_fields),
    read=_read_history,
)
add_history_route(router, "measurements", HISTORY)
