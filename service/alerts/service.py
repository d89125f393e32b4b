"""Evaluates alerts. Requests only read; the periodic job also stores and announces changes.

Requests evaluate the rules themselves, so they are correct even if no periodic job runs.
"""

import logging
import math
from collections.abc import Collection
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import select, true
from sqlalchemy.orm import Session

from service.alerts.repository import (
    AlertChange,
    AlertRecords,
    load_alert_records,
    make_provisional_id,
    matches_findings,
    preview_alerts,
    reconcile_alerts,
    save_snapshot,
)
from service.alerts.rules import evaluate_rules
from service.alerts.schemas import (
    Acknowledgement,
    Alert,
    AlertKind,
    AlertSeverity,
    DiagnosticsSnapshot,
)
from service.alerts.snapshots import build_snapshot, can_defer_refresh, is_current
from service.alerts.storage import StorageMonitor
from service.alerts.tables import AlertRow
from service.alerts.webhook import queue_notices
from service.auth.audit_log import record_audit_entry
from service.buildings.poll_log import PollLog
from service.buildings.repository import find_building, get_building_time
from service.buildings.tables import BuildingRow
from service.context import Context
from service.core.errors import NotFoundError
from service.core.roles import ApiKey

# How many deferrable snapshots are refreshed anyway, so that a small fleet is always current.
MAX_EARLY_REFRESHES = 10
# Each takes about 10 ms. A request's other buildings keep the periodic job's last diagnostics.
MAX_DIAGNOSES_PER_REQUEST = 50
BUILDINGS_PER_TRANSACTION = 100

logger = logging.getLogger(__name__)


class BuildingAlerts(NamedTuple):
    building: BuildingRow
    now: datetime
    snapshot: DiagnosticsSnapshot
    alerts: list[Alert]  # open; most severe first, then oldest first
    newly_cleared: list[Alert]  # cleared, but still stored as open


class _LoadedSnapshot(NamedTuple):
    records: AlertRecords
    now: datetime
    snapshot: DiagnosticsSnapshot
    is_refreshed: bool  # whether the snapshot is newer than the stored one


def evaluate_alerts(context: Context, building_ids: Collection[str] | None) -> list[BuildingAlerts]:
    """Evaluate `building_ids`, or all buildings if None, in order of id. Has no side effects."""
    statuses, shared_findings = [], context.get_shared(StorageMonitor).find_alerts(context)
    for records, now, snapshot, _ in _load_snapshots(
        context, building_ids, MAX_DIAGNOSES_PER_REQUEST
    ):
        findings = evaluate_rules(records.building, snapshot, now) + shared_findings
        alerts = preview_alerts(records, findings, now)
        open_alerts = [alert for alert in alerts if not alert.cleared_at]
        open_alerts.sort(key=lambda a: (a.severity != AlertSeverity.CRITICAL, a.since, abs(a.id)))
        cleared = [alert for alert in alerts if alert.cleared_at]
        statuses.append(BuildingAlerts(records.building, now, snapshot, open_alerts, cleared))
    return statuses


def update_alerts(context: Context) -> None:
    """Store changed alerts and snapshots, and queue their webhook notices."""
    context.get_shared(PollLog).flush(context.database)
    changed = [
        (records.building.pk, snapshot)
        for records, now, snapshot, refreshed in _load_snapshots(context, None)
        if refreshed
        or not matches_findings(records.alerts, evaluate_rules(records.building, snapshot, now))
    ]
    for offset in range(0, len(changed), BUILDINGS_PER_TRANSACTION):
        _reconcile_batch(context, dict(changed[offset : offset + BUILDINGS_PER_TRANSACTION]))


def acknowledge_alert(
    context: Context, building_id: str, alert_id: int, note: str, caller: ApiKey
) -> Alert:
    """Store the building's current alerts first, so that a provisional `alert_id` has a row."""
    loaded = _load_snapshots(context, [building_id])
    _reconcile_batch(context, {item.records.building.pk: item.snapshot for item in loaded})
    with context.database.write() as session:
        building, now = find_building(session, building_id, lock=True), context.clock()
        kinds = [kind for kind in AlertKind if make_provisional_id(building, kind) == alert_id]
        is_provisional = AlertRow.kind.in_(kinds) & AlertRow.cleared_at.is_(None)
        row = session.scalar(
            select(AlertRow).where(
                AlertRow.building_pk == building.pk, (AlertRow.id == alert_id) | is_provisional
            )
        )
        if row is None:
            raise NotFoundError(
                f"The building has no alert {alert_id}.",
                remedy="It may have cleared. List the alerts again.",
                field="alert_id",
            )
        acknowledgement = Acknowledgement(note=note, by=caller.name or caller.id, time=now)
        row.acknowledgement = acknowledgement.model_dump(mode="json")
        detail = {"alert_id": row.id, "kind": row.kind, "note": note}
        record_audit_entry(session, caller, "alert.acknowledge", building_id, detail, now)
        return Alert.from_row(row, building_id)


def _load_snapshots(
    context: Context, building_ids: Collection[str] | None, max_diagnoses: float = math.inf
) -> list[_LoadedSnapshot]:
    condition = true() if building_ids is None else BuildingRow.id.in_(building_ids)
    polled_at = context.get_shared(PollLog).get_unwritten_times()
    with context.database.read() as session:
        fleet, clock_now = load_alert_records(session, condition), context.clock()
        snapshots = {
            records.building.pk: snapshot
            for records in fleet
            if (snapshot := records.parse_snapshot())
        }
        refreshed = {
            building.pk: build_snapshot(
                session,
                building,
                clock_now,
                snapshots.get(building.pk),
                diagnoses=index < max_diagnoses,
            )
            for index, building in enumerate(_select_for_refresh(fleet, snapshots, clock_now))
        }
    snapshots |= refreshed
    results = []
    for records in fleet:
        building, pk = records.building, records.building.pk
        if pk in polled_at:
            building.polled_at = polled_at[pk]
        now = get_building_time(building, clock_now)
        results.append(_LoadedSnapshot(records, now, snapshots[pk], pk in refreshed))
    return results


def _select_for_refresh(
    fleet: list[AlertRecords], snapshots: dict[int, DiagnosticsSnapshot], clock_now: datetime
) -> list[BuildingRow]:
    due, deferrable = [], []
    for building in (records.building for records in fleet):
        previous, now = snapshots.get(building.pk), get_building_time(building, clock_now)
        if previous is None or not can_defer_refresh(previous, building, now):
            due.append(building)
        elif not is_current(previous, building, now):
            deferrable.append(building)
    deferrable.sort(key=lambda building: snapshots[building.pk].checked_at)
    return due + deferrable[:MAX_EARLY_REFRESHES]


def _reconcile_batch(context: Context, snapshots: dict[int, DiagnosticsSnapshot]) -> None:
    """Evaluate again under the row locks, so that only one process announces each change."""
    condition = BuildingRow.pk.in_(snapshots)
    changes: list[AlertChange] = []
    with context.database.write() as session:
        # Waiting for one lock would hold the others. A skipped building is handled by the next run.
        lock_query = (
            select(BuildingRow.pk).where(condition).with_for_update(skip_locked=len(snapshots) > 1)
        )
        locked = BuildingRow.pk.in_(session.scalars(lock_query).all())
        clock_now = context.clock()
        for records in load_alert_records(session, locked):
            building, now = records.building, get_building_time(records.building, clock_now)
            snapshot = _save_if_newer(session, records, snapshots[building.pk])
            changes += reconcile_alerts(
                session, records, evaluate_rules(building, snapshot, now), now
            )
        if context.settings.alert_webhook_url:
            queue_notices(session, changes, clock_now)
    for event, alert in changes:
        level = logging.INFO if event == "cleared" else logging.WARNING
        arguments = event, alert.building_id, alert.kind, alert.severity, alert.message
        logger.log(level, "Alert %s for %r: %s (%s). %r", *arguments)


def _save_if_newer(
    session: Session, records: AlertRecords, snapshot: DiagnosticsSnapshot
) -> DiagnosticsSnapshot:
    if (
        stored_snapshot := records.parse_snapshot()
    ) and stored_snapshot.revision > snapshot.revision:
        return stored_snapshot
    save_snapshot(session, records, snapshot)
    return snapshot
