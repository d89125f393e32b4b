"""Loads the inputs of diagnostics snapshots, and reconciles stored alerts with findings."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

import numpy as np
from pydantic import ValidationError
from sqlalchemy import ColumnElement, bindparam, exists, or_, select, update
from sqlalchemy.orm import Session

from building_models.arrays import reindex_rows
from building_models.control.overrides import NO_CONTROLS, Controls
from building_models.estimation.state import State
from building_models.measurements.setpoint_tracking import SentSetpoints
from building_models.messages import encode_message
from building_models.site.site import Site
from service.alerts.schemas import Alert, AlertKind, AlertSeverity, DiagnosticsSnapshot, Finding
from service.alerts.tables import AlertRow, DiagnosticsSnapshotRow
from service.buildings.tables import BuildingRow
from service.controls.repository import load_controls
from service.controls.tables import EventRow, OverrideRow
from service.core.cache import Cache
from service.db.array_codec import unpack_arrays
from service.db.database import UtcDateTime, collate_by_code_point
from service.db.prepared import Prepared, build_detached
from service.plans.tables import PlanRow
from service.setpoints.repository import SETPOINTS_BETWEEN

_PK = bindparam("pk", type_=BuildingRow.pk.type)
_SINCE = bindparam("since", type_=UtcDateTime)

_STATE = Prepared(
    select(PlanRow.packed_state, PlanRow.revision).where(PlanRow.id == bindparam("plan_id"))
)
# Most of a fleet's snapshots are unchanged between evaluations. The stamp is the stored document.
_MAX_CACHED_CHARACTERS = 2**23
_snapshot_cache: Cache[tuple[DiagnosticsSnapshot, int]] = Cache(
    _MAX_CACHED_CHARACTERS, lambda entry: entry[1]
)
_UPDATE_SNAPSHOT = Prepared(
    update(DiagnosticsSnapshotRow).where(DiagnosticsSnapshotRow.building_pk == _PK)
)
_HAS_CONTROLS = select(
    or_(
        exists().where(OverrideRow.building_pk == _PK, OverrideRow.end > _SINCE),
        exists().where(EventRow.building_pk == _PK, EventRow.end > _SINCE),
    )
)


def load_planned_state(
    session: Session, building: BuildingRow, site: Site
) -> tuple[State | None, bool]:
    """Return the latest plan's initial state, and whether the building's revision is unchanged."""
    row = _STATE.fetch_first(session.connection(), {"plan_id": building.plan_id})
    if row is None:
        return None, False
    state = State.from_parts(*unpack_arrays(row.packed_state)).remap_to_site(site)
    return state, row.revision == building.revision


def load_sent_setpoints(
    session: Session, building: BuildingRow, site: Site, since: datetime, until: datetime
) -> list[SentSetpoints]:
    """Return the setpoints sent from just before `since` up to `until`."""
    sent_setpoints = []
    span = {"pk": building.pk, "since": since, "until": until - timedelta.resolution}
    for time, valid_until, active, packed in SETPOINTS_BETWEEN.fetch_all(
        session.connection(), span
    ):
        arrays, ids = unpack_arrays(packed)
        del arrays["supply_temp_c"]
        zone_ids = tuple(ids["zones"])
        zones = {
            name: reindex_rows(values, zone_ids, site.zone_ids) for name, values in arrays.items()
        }
        handler_ids = tuple(ids["air_handlers"])
        handlers = {
            name: reindex_rows(
                np.array(ids.get(name, [default] * len(handler_ids)), np.float64),
                handler_ids,
                site.handler_ids,
            )
            for name, default in (
                ("run", 0),
                ("outdoor_air_kg_s", None),
                ("duct_pressure_pa", None),
            )
        }
        sent_setpoints.append(SentSetpoints(time, valid_until, active, zones, handlers))
    return sent_setpoints


def load_active_controls(session: Session, building: BuildingRow, time: datetime) -> Controls:
    if session.connection().scalar(_HAS_CONTROLS, {"pk": building.pk, "since": time}):
        return load_controls(session, building, time, time)
    return NO_CONTROLS


@dataclass
class AlertRecords:
    building: BuildingRow
    snapshot_document: str | None
    alerts: list[AlertRow]  # the open ones

    def parse_snapshot(self) -> DiagnosticsSnapshot | None:
        """Return the stored snapshot, or None if it is absent or has another release's format."""
        if (document := self.snapshot_document) is None:
            return None

        def parse_document() -> tuple[DiagnosticsSnapshot, int]:
            return DiagnosticsSnapshot.model_validate_json(document), len(document)

        try:
            return _snapshot_cache.get(self.building.pk, document, parse_document)[0]
        except ValidationError:
            return None


def save_snapshot(session: Session, records: AlertRecords, snapshot: DiagnosticsSnapshot) -> None:
    """The building must be locked."""
    values = {"document": snapshot.model_dump_json()}
    if records.snapshot_document is None:
        session.add(DiagnosticsSnapshotRow(building_pk=records.building.pk, **values))
    else:
        _UPDATE_SNAPSHOT.execute(session.connection(), values | {"pk": records.building.pk})


class AlertChange(NamedTuple):
    event: Literal["opened", "worsened", "cleared"]
    alert: Alert


def load_alert_records(session: Session, condition: ColumnElement[bool]) -> list[AlertRecords]:
    """Load the buildings that match `condition`, with snapshots and open alerts, in two queries.

    The buildings are not tracked by `session`, which would double the time.
    """
    alerts = defaultdict(list)
    open_query = select(AlertRow).join(BuildingRow).where(condition, AlertRow.cleared_at.is_(None))
    for alert in session.scalars(open_query):
        alerts[alert.building_pk].append(alert)
    query = (
        select(DiagnosticsSnapshotRow.document, *BuildingRow.__table__.columns)
        .outerjoin_from(BuildingRow, DiagnosticsSnapshotRow)
        .where(condition)
        .order_by(collate_by_code_point(session, BuildingRow.id))
    )
    fleet, names = [], BuildingRow.__table__.columns.keys()
    for document, *values in session.connection().execute(query).all():
        building = build_detached(BuildingRow, names, values)
        fleet.append(AlertRecords(building, document, alerts[building.pk]))
    return fleet


def matches_findings(alerts: list[AlertRow], findings: list[Finding]) -> bool:
    stored_fields = {row.kind: (row.severity, row.message, tuple(row.zones)) for row in alerts}
    return stored_fields == {
        finding.kind: (finding.severity, finding.message, finding.zones) for finding in findings
    }


def preview_alerts(records: AlertRecords, findings: list[Finding], now: datetime) -> list[Alert]:
    """Return the open and newly cleared alerts that `reconcile_alerts` would leave. No writes."""
    building, unmatched_rows = records.building, {row.kind: row for row in records.alerts}
    alerts = []
    for finding in findings:
        old_row = unmatched_rows.pop(finding.kind, None)
        identity: dict[str, object] = (
            {"id": old_row.id, "since": old_row.since}
            if old_row
            else {"id": make_provisional_id(building, finding.kind)}
        )
        if old_row and not _is_worse(finding, old_row):
            identity["acknowledgement"] = old_row.acknowledgement
        fields = finding._asdict() | identity | {"building_id": building.id, "cleared_at": None}
        detail = encode_message(finding.message)
        alerts.append(Alert.model_validate(fields | {"message_detail": detail}))
    return alerts + [
        Alert.from_row(row, building.id).model_copy(update={"cleared_at": max(now, row.since)})
        for row in unmatched_rows.values()
    ]


def make_provisional_id(building: BuildingRow, kind: AlertKind) -> int:
    """Return a negative id that is unique and stable across requests, so it can be a cursor."""
    return -(building.pk * len(AlertKind) + list(AlertKind).index(kind))


def reconcile_alerts(
    session: Session, records: AlertRecords, findings: list[Finding], now: datetime
) -> list[AlertChange]:
    """Open, update and clear alerts to match `findings`. The building must be locked."""
    building_id, unmatched_rows = records.building.id, {row.kind: row for row in records.alerts}
    changes = []
    for finding in findings:
        old_row = unmatched_rows.pop(finding.kind, None)
        is_worse = old_row is not None and _is_worse(finding, old_row)
        row = old_row or AlertRow(
            building_pk=records.building.pk, kind=finding.kind, since=finding.since, cleared_at=None
        )
        row.severity, row.zones = finding.severity, list(finding.zones)
        row.message, row.remedy = finding.message, finding.remedy
        if old_row is None:
            session.add(row)
            session.flush()
            changes.append(AlertChange("opened", Alert.from_row(row, building_id)))
        elif is_worse:
            row.acknowledgement = None
            changes.append(AlertChange("worsened", Alert.from_row(row, building_id)))
    for row in unmatched_rows.values():
        row.cleared_at = max(now, row.since)
        changes.append(AlertChange("cleared", Alert.from_row(row, building_id)))
    return changes


def _is_worse(finding: Finding, row: AlertRow) -> bool:
    became_critical = finding.severity == AlertSeverity.CRITICAL != row.severity
    return became_critical or not set(finding.zones) <= set(row.zones)
