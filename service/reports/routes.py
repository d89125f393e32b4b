"""Routes for reports, history charts, bills and the dashboard's timeline."""

from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Annotated, Any

import orjson
from fastapi import Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from building_models.documents.base import Id
from building_models.measurements.readings import OCCUPANCY_MAX_AGE
from service.auth.guard import CAN_READ
from service.buildings.repository import (
    find_building,
    get_building_time,
    load_site,
    require_historical_zone,
)
from service.buildings.schemas import require_part
from service.context import Context
from service.history.routes import Decimal, End, Format, Start
from service.history.service import DecimalMark, format_csv_table
from service.http.parameters import BuildingId, UnitSystem, convert_range_to_utc
from service.http.routing import ContextDep, create_api_router
from service.jobs.executor import run_in_child
from service.jobs.job import VIEW_QUEUE
from service.measurements.repository import load_readings, stream_readings
from service.reports.bills import build_bills
from service.reports.chart import ChartResponse, build_chart
from service.reports.schemas import (
    US_REPORT_FIELDS,
    BilledDemand,
    BillsResponse,
    ModelledSaving,
    PeriodBill,
    ReportCost,
    ReportCoverage,
    ReportGrouping,
    ReportPeriod,
    ReportResponse,
    TimelineDocument,
)
from service.reports.service import build_report
from service.reports.tasks import REPORT_QUEUE
from service.reports.timeline import TimelineBuilder
from service.reports.timeline_inputs import MeasuredSeries, load_inputs, load_sent_setpoints_c
from service.setpoints.service import get_current_setpoints

router = create_api_router("/v1/buildings", "Reports")

DEFAULT_CHART_SPAN = timedelta(days=7)
_GROUPS: dict[str, type[BaseModel]] = {
    "cost": ReportCost,
    "coverage": ReportCoverage,
    "estimated_saving": ModelledSaving,
}
_BILL_COLUMNS = [
    name
    for name in PeriodBill.model_fields
    if name not in ("currency", "demand_charges", "warnings", "warning_details")
]


@router.get(
    "/{building_id}/reports",
    dependencies=[CAN_READ],
    response_model=ReportResponse,
    responses={200: {"content": {"text/csv": {"schema": {"type": "string"}}}}},
)
async def get_report(
    building_id: BuildingId,
    request: Request,
    context: ContextDep,
    start: Start = None,
    end: End = None,
    by: Annotated[ReportGrouping, Query(description="Local days, or calendar months.")] = "day",
    format: Format = None,
    decimal: Decimal = "point",
    units: Annotated[
        UnitSystem, Query(description="With `ip`, gas is in therms and discomfort in °F·h.")
    ] = "si",
) -> Response:
    """Cost, energy, peak, discomfort and the estimated saving of each local day in the range.

    With no `start`, it covers a month of days or a year of months.
    """
    run = partial(build_report, building_id=building_id, start=start, end=end, by=by)
    encode = partial(_encode_report, units, decimal, _is_csv_requested(request, format))
    return await run_in_child(context, REPORT_QUEUE, partial(_build_response, run, encode))


def _is_csv_requested(request: Request, format: Format) -> bool:
    return format != "json" if format else "text/csv" in request.headers.get("accept", "")


def _build_response[Result](
    build: Callable[[Context], Result], encode: Callable[[Result], Response], context: Context
) -> Response:
    return encode(build(context))


def _encode_report(
    units: UnitSystem, decimal: DecimalMark, is_csv: bool, response: ReportResponse
) -> Response:
    report = response.model_dump(mode="json")
    if not is_csv:
        return JSONResponse(_convert_to_us(report) if units == "ip" else report)
    rows = [_flatten_item(item) for item in report["items"]]
    header = _flatten_item({})
    if units == "ip":
        header, rows = _convert_to_us(header), _convert_to_us(rows)
    return Response(
        format_csv_table(list(header), (list(row.values()) for row in rows), decimal),
        media_type="text/csv",
        headers={"Content-Disposition": f'attachment; filename="report-by-{response.by}.csv"'},
    )


def _flatten_item(item: dict[str, Any]) -> dict[str, Any]:
    """Return a period's CSV cells by column name, with `currency` first."""
    cells: dict[str, Any] = {"currency": None}
    for name in ReportPeriod.model_fields:
        if name in _GROUPS:
            group = item.get(name) or {}
            cells |= {f"{name}_{part}": group.get(part) for part in _GROUPS[name].model_fields}
        else:
            cells[name] = item.get(name)
    return cells | {"stuck_meters": " ".join(item.get("stuck_meters", []))}


def _convert_to_us(value: Any) -> Any:
    if isinstance(value, list):
        return [_convert_to_us(item) for item in value]
    if not isinstance(value, dict):
        return value
    converted = {}
    for name, member in value.items():
        for si_suffix, (us_suffix, unit) in US_REPORT_FIELDS.items():
            if name.endswith(si_suffix):
                converted[name.removesuffix(si_suffix) + us_suffix] = unit.from_si(member)
                break
        else:
            converted[name] = _convert_to_us(member)
    return converted


@router.get("/{building_id}/history/chart", dependencies=[CAN_READ])
async def get_chart(
    building_id: BuildingId,
    context: ContextDep,
    start: Start = None,
    end: End = None,
    zone: Annotated[Id | None, Query(description="Default: the whole building.")] = None,
) -> ChartResponse:
    """Measurements and setpoints in about 400 points at most. By default, the last week's."""
    run = partial(_build_chart_response, building_id, start, end, zone)
    return await run_in_child(context, VIEW_QUEUE, run)


def _build_chart_response(
    building_id: str, start: Start, end: End, zone: str | None, context: Context
) -> ChartResponse:
    with context.database.read() as session:
        building = find_building(session, building_id)
        site, now = load_site(session, building), get_building_time(building, context.clock())
        if zone is not None:
            require_historical_zone(session, building, zone)
        start, end = convert_range_to_utc(start, end, site.timezone)
        end = end or now + timedelta(seconds=1)
        span = (min(start or end - DEFAULT_CHART_SPAN, end), end)
        return build_chart(session, building.pk, site, span, zone)


@router.get(
    "/{building_id}/bills",
    dependencies=[CAN_READ],
    response_model=BillsResponse,
    responses={200: {"content": {"text/csv": {"schema": {"type": "string"}}}}},
)
async def get_bills(
    building_id: BuildingId,
    request: Request,
    context: ContextDep,
    start: Start = None,
    end: End = None,
    format: Format = None,
    decimal: Decimal = "point",
) -> Response:
    """The bill for `site_kw` at the rates in force, in each whole period that the range touches.

    With no `start`, it covers a year.
    """
    run = partial(build_bills, building_id=building_id, start=start, end=end)
    encode = partial(_encode_bills, decimal, _is_csv_requested(request, format))
    return await run_in_child(context, REPORT_QUEUE, partial(_build_response, run, encode))


def _encode_bills(decimal: DecimalMark, is_csv: bool, bills: BillsResponse) -> Response:
    if not is_csv:
        return JSONResponse(bills.model_dump(mode="json"))
    return Response(
        _format_csv(bills, decimal),
        media_type="text/csv",
        headers={"Content-Disposition": 'attachment; filename="bills.csv"'},
    )


def _format_csv(bills: BillsResponse, decimal: DecimalMark) -> str:
    """Return a row for each period, which ends with numbered columns for its demand charges."""
    items = bills.model_dump(mode="json")["items"]
    line_count = max((len(item["demand_charges"]) for item in items), default=0)
    header = ["currency", *_BILL_COLUMNS, "warnings"]
    header += [
        f"demand_{number}_{name}"
        for number in range(1, line_count + 1)
        for name in BilledDemand.model_fields
    ]
    rows = []
    for item in items:
        row = [
            item["currency"],
            *(item[name] for name in _BILL_COLUMNS),
            " ".join(item["warnings"]),
        ]
        row += [value for line in item["demand_charges"] for value in line.values()]
        rows.append(row + [None] * (len(header) - len(row)))
    return format_csv_table(header, rows, decimal)


timeline_router = create_api_router("/v1/buildings", "Plans")

ZoneFilter = Annotated[Id | None, Query(description="Only this zone, and with its `detail`.")]
HandlerFilter = Annotated[Id | None, Query(description="Only its zones, and with its detail.")]


@timeline_router.get(
    "/{building_id}/timeline", dependencies=[CAN_READ], response_model=TimelineDocument
)
async def read_timeline(
    building_id: BuildingId,
    context: ContextDep,
    zone: ZoneFilter = None,
    air_handler: HandlerFilter = None,
) -> Response:
    """The past day and the plan ahead on one grid, with each zone's reason. It never solves."""
    run = partial(_build_timeline_response, building_id, zone, air_handler)
    return await run_in_child(context, VIEW_QUEUE, run)


def _build_timeline_response(
    building_id: str, zone: str | None, air_handler: str | None, context: Context
) -> Response:
    in_force = get_current_setpoints(context, building_id).payload
    with context.database.read() as session:
        inputs = load_inputs(session, building_id, context.clock())
        site, now = inputs.site, inputs.now
        if zone is not None:
            require_part("zone", "zone", zone, site.zone_index)
        if air_handler is not None:
            require_part("air_handler", "air handler", air_handler, site.handler_index)
        sent_c = {} if zone is None else load_sent_setpoints_c(session, inputs, zone)
        recent_readings = load_readings(session, inputs.building, now - OCCUPANCY_MAX_AGE, now)
    readings = stream_readings(
        context.database, inputs.building.pk, site, (inputs.grid.get_step_start(0), now)
    )
    measured = MeasuredSeries(
        site, replace(inputs.grid, steps=inputs.now_step), readings, inputs.posted
    )
    timeline = TimelineBuilder(inputs, measured, recent_readings, in_force)
    served_zones = (
        index
        for index, box in enumerate(site.building.zones)
        if air_handler in (None, box.air_handler)
    )
    zones = list(served_zones) if zone is None else [site.zone_index[zone]]
    document = timeline.build_building_fields() | timeline.build_zone_fields(zones)
    document["detail"] = None if zone is None else timeline.build_zone_detail(zones[0], sent_c)
    document["air_handler_detail"] = air_handler and timeline.build_handler_detail(
        site.handler_index[air_handler]
    )
    # orjson writes arrays whole, and NaN as null.
    body = orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)
    return Response(body, media_type="application/json")
