"""Routes for alerts, the BACnet client's status and the overview of all buildings."""

from collections.abc import Collection
from datetime import datetime
from typing import Annotated, Literal

from fastapi import Path, Query, Request
from pydantic import BaseModel, Field
from sqlalchemy import select

from service.alerts.rules import has_fresh_readings
from service.alerts.schemas import (
    AcknowledgementRequest,
    Alert,
    ClientState,
    ClientStatus,
    ComfortSummary,
    summarize_problems,
)
from service.alerts.service import BuildingAlerts, acknowledge_alert, evaluate_alerts
from service.alerts.tables import AlertRow
from service.auth.guard import CAN_MEASURE, CAN_OPERATE, CAN_READ, Caller
from service.buildings.repository import find_building, get_building_time, load_site
from service.buildings.tables import BuildingRow
from service.context import Context
from service.db.database import MAX_ID
from service.http.pages import NextLink, read_page
from service.http.parameters import DEFAULT_LIMIT, BuildingId, Limit
from service.http.routing import ContextDep, create_api_router

router = create_api_router("/v1", "Alerts")

AlertState = Literal["open", "cleared", "all"]
StateQuery = Annotated[AlertState, Query(description="`cleared` gives the history.")]
Cursor = Annotated[int | None, Query(ge=-MAX_ID, le=MAX_ID, description="Set by `next`.")]


class AlertPage(BaseModel):
    items: list[Alert]
    next: NextLink


@router.get("/alerts", dependencies=[CAN_READ])
def list_all_alerts(
    request: Request,
    caller: Caller,
    context: ContextDep,
    state: StateQuery = "open",
    limit: Limit = DEFAULT_LIMIT,
    cursor: Cursor = None,
) -> AlertPage:
    """The alerts of the buildings that the key covers, latest first."""
    return _read_alert_page(context, request, caller.buildings, state, limit, cursor)


@router.get("/buildings/{building_id}/alerts", dependencies=[CAN_READ])
def list_alerts(
    building_id: BuildingId,
    request: Request,
    context: ContextDep,
    state: StateQuery = "open",
    limit: Limit = DEFAULT_LIMIT,
    cursor: Cursor = None,
) -> AlertPage:
    """The building's alerts, latest first. They open and clear by themselves."""
    with context.database.read() as session:
        find_building(session, building_id)
    return _read_alert_page(context, request, [building_id], state, limit, cursor)


@router.post(
    "/buildings/{building_id}/alerts/{alert_id}/acknowledgement", dependencies=[CAN_OPERATE]
)
def post_acknowledgement(
    building_id: BuildingId,
    alert_id: Annotated[int, Path(ge=-MAX_ID, le=MAX_ID, openapi_examples={"first": {"value": 1}})],
    caller: Caller,
    context: ContextDep,
    body: AcknowledgementRequest | None = None,
) -> Alert:
    """Record who has seen the alert. It stays open until its condition clears."""
    return acknowledge_alert(context, building_id, alert_id, body.note if body else "", caller)


@router.put("/buildings/{building_id}/client-status", dependencies=[CAN_MEASURE], status_code=204)
def put_client_status(building_id: BuildingId, status: ClientStatus, context: ContextDep) -> None:
    """Replace the BACnet client's status. Each kind of problem in it keeps one alert open."""
    with context.database.write() as session:
        row = find_building(session, building_id, lock=True)
        site, now = load_site(session, row), get_building_time(row, context.clock())
        row.client_problems = summarize_problems(
            status.problems, site.zone_ids, row.client_problems, now
        )
        part_ids = [*site.zone_ids, *site.handler_ids]
        heartbeats = status.heartbeats and status.heartbeats.filter_ids(part_ids)
        state = ClientState(holds_points=status.holds_points, heartbeats=heartbeats)
        row.client_state = state.model_dump(exclude_none=True) or None


def _read_alert_page(
    context: Context,
    request: Request,
    building_ids: Collection[str] | None,
    state: AlertState,
    limit: int,
    cursor: int | None,
) -> AlertPage:
    statuses = evaluate_alerts(context, building_ids)
    current = (
        [alert for status in statuses for alert in status.alerts] if state != "cleared" else []
    )
    if state != "open":
        current += [alert for status in statuses for alert in status.newly_cleared]

    def read_alerts(count: int) -> list[Alert]:
        cleared = (
            _load_cleared_alerts(context, building_ids, cursor, count) if state != "open" else []
        )
        by_id = {alert.id: alert for alert in current + cleared}
        remaining_ids = [
            alert_id
            for alert_id in by_id
            if cursor is None or _get_sort_key(alert_id) > _get_sort_key(cursor)
        ]
        return [by_id[alert_id] for alert_id in sorted(remaining_ids, key=_get_sort_key)[:count]]

    page = read_page(read_alerts, limit, lambda alert: alert.id)
    return AlertPage(items=page.rows, next=page.build_next_link(request))


def _get_sort_key(alert_id: int) -> tuple[bool, int]:
    """Order newest first. Provisional (negative) ids come before stored ones."""
    return alert_id >= 0, -abs(alert_id)


def _load_cleared_alerts(
    context: Context, building_ids: Collection[str] | None, cursor: int | None, count: int
) -> list[Alert]:
    query = (
        select(AlertRow, BuildingRow.id).join(BuildingRow).where(AlertRow.cleared_at.is_not(None))
    )
    if building_ids is not None:
        query = query.where(BuildingRow.id.in_(building_ids))
    if cursor is not None and cursor >= 0:
        query = query.where(AlertRow.id < cursor)
    with context.database.read() as session:
        rows = session.execute(query.order_by(AlertRow.id.desc()).limit(count))
        return [Alert.from_row(row, building_id) for row, building_id in rows]


class BuildingOverview(BaseModel):
    id: str
    name: str | None
    timezone: str
    clock: Literal["real", "simulated"]
    time: datetime = Field(description="The building's time, from which the ages are counted.")
    mode: str = Field(description="`active`, `shadow`, `off` or `trial`.")
    active: bool = Field(description="What polls say: whether the BMS is to follow them.")
    zone_count: int
    plan_age_s: int | None = Field(description="`null` before the first plan.")
    reading_age_s: int | None = Field(description="`null` before the first reading.")
    poll_age_s: int | None = Field(description="Of the BMS's last poll, to about a minute.")
    comfort: ComfortSummary | None = Field(description="`null` with no recent zone temperature.")
    alerts: list[Alert] = Field(description="The open alerts, most severe first.")


class OverviewResponse(BaseModel):
    items: list[BuildingOverview]


@router.get("/overview", dependencies=[CAN_READ])
def get_overview(caller: Caller, context: ContextDep) -> OverviewResponse:
    """Every building that the key covers, in order of id, with what needs attention."""
    return OverviewResponse(
        items=[_build_overview(status) for status in evaluate_alerts(context, caller.buildings)]
    )


def _build_overview(status: BuildingAlerts) -> BuildingOverview:
    building, now, snapshot, alerts, _ = status

    def get_age_s(time: datetime | None) -> int | None:
        return None if time is None else max(int((now - time).total_seconds()), 0)

    return BuildingOverview(
        id=building.id,
        name=building.name,
        timezone=snapshot.timezone,
        clock="simulated" if building.simulated else "real",
        time=now,
        mode=building.control_mode,
        active=bool(snapshot.active),
        zone_count=snapshot.zone_count,
        plan_age_s=get_age_s(building.planned_at),
        reading_age_s=get_age_s(building.measured_at),
        poll_age_s=get_age_s(building.polled_at),
        comfort=snapshot.comfort if has_fresh_readings(building, now) else None,
        alerts=alerts,
    )
