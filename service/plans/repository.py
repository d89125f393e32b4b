"""Queries for stored plans, and for the daily peaks that estimate a billing period's peak."""

import logging
from datetime import date, datetime, timedelta
from typing import Any

from sqlalchemy import bindparam, select, tuple_
from sqlalchemy.orm import Session, defer

from building_models.control.plan import Plan
from building_models.estimation.sensor_faults import has_recorded_faults
from building_models.estimation.state import State
from building_models.planning.cost_terms import PEAK_HISTORY_DAYS, Peaks
from building_models.site.site import Site
from building_models.tariffs.demand import ANY_TIME, WindowPeaks
from building_models.times import format_iso
from service.buildings.tables import BuildingRow
from service.core.cache import Cache
from service.core.errors import GoneError, NotFoundError
from service.db.array_codec import pack_arrays, unpack_arrays, unpack_notes
from service.db.prepared import Prepared
from service.plans.tables import DailyPeakRow, PlanRow

logger = logging.getLogger(__name__)

UNREADABLE_PLAN_MESSAGE = "Plan %d cannot be decoded, and is ignored"
_HAS_FAULTS_KEY = "has_faults"  # in a state's notes, which spares most posts its arrays
_MAX_CACHED_CELLS = 200_000  # zones times steps, at about 50 bytes each
# The plans that this process made last. The stamp is their stored bytes, so none is ever stale.
_decoded_cache: Cache[tuple[Plan, State]] = Cache(
    _MAX_CACHED_CELLS, lambda decoded: decoded[0].temp_c.size
)
_SELECT_PLAN = Prepared(select(PlanRow).where(PlanRow.id == bindparam("id")))
_SELECT_STATE = Prepared(select(PlanRow.packed_state).where(PlanRow.id == bindparam("id")))
_SELECT_SCHEDULED_ID = Prepared(
    select(PlanRow.id).where(
        PlanRow.building_pk == bindparam("pk"), PlanRow.scheduled_for == bindparam("step")
    )
)
_SELECT_DAILY_PEAKS = Prepared(
    select(DailyPeakRow.day, DailyPeakRow.kw, DailyPeakRow.window_peaks_kw).where(
        DailyPeakRow.building_pk == bindparam("building_pk"),
        DailyPeakRow.day.between(bindparam("first"), bindparam("last")),
    )
)


def find_plan(session: Session, building: BuildingRow, plan_id: int) -> PlanRow:
    row = session.get(PlanRow, plan_id)
    if row is None or row.building_pk != building.pk:
        raise NotFoundError(
            f"The building {building.id!r} has no plan {plan_id}.",
            remedy="Take an id from the building's list of plans.",
            field="plan_id",
        )
    return row


def find_latest_plan(session: Session, building: BuildingRow) -> PlanRow | None:
    if building.plan_id is None:
        return None
    return _SELECT_PLAN.fetch_detached(PlanRow, session.connection(), {"id": building.plan_id})


def has_current_model(plan: PlanRow, building: BuildingRow) -> bool:
    """Return whether `plan` was made with the building's current version and calibration."""
    plan_model = plan.building_version, plan.calibration_id
    return plan_model == (building.version, building.calibration_id)


def find_scheduled_plan_id(session: Session, building_pk: int, step: datetime) -> int | None:
    values = {"pk": building_pk, "step": step}
    plan_id: int | None = _SELECT_SCHEDULED_ID.fetch_scalar(session.connection(), values)
    return plan_id


def list_plans(
    session: Session,
    building: BuildingRow,
    span: tuple[datetime | None, datetime | None],
    before: PlanRow | None,
    limit: int,
) -> list[PlanRow]:
    """Return the plans that start within `span`, latest first, without their arrays."""
    start, end = span
    query = select(PlanRow).where(PlanRow.building_pk == building.pk)
    if start is not None:
        query = query.where(PlanRow.start >= start)
    if end is not None:
        query = query.where(PlanRow.start < end)
    if before is not None:
        query = query.where(tuple_(PlanRow.start, PlanRow.id) < (before.start, before.id))
    query = query.options(defer(PlanRow.packed), defer(PlanRow.packed_state))
    query = query.order_by(PlanRow.start.desc(), PlanRow.id.desc())
    return list(session.scalars(query.limit(limit)))


def require_unthinned(row: PlanRow, successor: PlanRow | None = None) -> PlanRow:
    """Return `row`, or raise GoneError if it was thinned. `successor` is a plan that needs it."""
    if row.summary.get("thinned"):
        prefix = f"Plan {successor.id} is made from plan {row.id}. " if successor else ""
        raise GoneError(
            f"{prefix}Plan {row.id} was thinned, so its series are no longer kept.",
            remedy="Its summary is in the list of plans, and what was applied is in the history "
            "of setpoints. Each day's first plan is kept whole.",
            field="plan_id",
        )
    return row


def encode_plan_and_state(row: PlanRow, plan: Plan, state: State) -> None:
    """Set the packed columns of a new `row`."""
    arrays, notes = state.to_parts()
    notes[_HAS_FAULTS_KEY] = has_recorded_faults(state)
    row.packed, row.packed_state = pack_arrays(*plan.to_parts()), pack_arrays(arrays, notes)
    _decoded_cache.put(row.building_pk, (row.packed, row.packed_state), (plan, state))


def decode_plan(row: PlanRow) -> Plan:
    return Plan.from_parts(*unpack_arrays(row.packed))


def decode_state(row: PlanRow) -> State:
    return State.from_parts(*unpack_arrays(row.packed_state))


def load_state_if_faulty(session: Session, building: BuildingRow) -> State | None:
    """Return the latest plan's state, or None if it has no recorded sensor fault."""
    packed = _SELECT_STATE.fetch_scalar(session.connection(), {"id": building.plan_id})
    if packed is None or not unpack_notes(packed).get(_HAS_FAULTS_KEY, True):
        return None
    return State.from_parts(*unpack_arrays(packed))


def try_decode_plan_and_state(row: PlanRow | None) -> tuple[Plan, State] | tuple[None, None]:
    """Return (None, None) for a missing or corrupt plan, so it cannot fail later polls and runs."""
    if row is None:
        return None, None
    try:
        return _get_cached_plan_and_state(row) or (decode_plan(row), decode_state(row))
    except Exception:
        logger.exception(UNREADABLE_PLAN_MESSAGE, row.id)
        return None, None


def _get_cached_plan_and_state(row: PlanRow) -> tuple[Plan, State] | None:
    return _decoded_cache.get_if_current(row.building_pk, (row.packed, row.packed_state))


def get_plan_metadata(row: PlanRow) -> dict[str, Any]:
    """Return the fields that the service adds to a plan document."""
    return {
        "id": row.id,
        "planned_at": format_iso(row.planned_at),
        "building_version": row.building_version,
        "calibration_id": row.calibration_id,
        "scheduled": row.scheduled_for is not None,
        "thinned": False,  # A thinned plan's summary overrides this.
    }


def build_plan_document(row: PlanRow) -> dict[str, Any]:
    cached = _get_cached_plan_and_state(require_unthinned(row))
    return get_plan_metadata(row) | (cached[0] if cached else decode_plan(row)).to_document()


def get_local_date(site: Site, time: datetime) -> date:
    return time.astimezone(site.timezone).date()


def build_daily_peak_row(building_pk: int, day: date, peaks_kw: WindowPeaks) -> DailyPeakRow:
    timed_kw = {window: kw for window, kw in peaks_kw.items() if window != ANY_TIME}
    return DailyPeakRow(
        building_pk=building_pk, day=day, kw=peaks_kw[ANY_TIME], window_peaks_kw=timed_kw or None
    )


def add_daily_peak_if_absent(session: Session, row: DailyPeakRow) -> None:
    """Add `row` unless a concurrent run has already stored a peak for its day."""
    if row.day not in load_daily_peaks_kw(session, row.building_pk, row.day):
        session.add(row)


def load_daily_peaks_kw(session: Session, building_pk: int, today: date) -> dict[date, WindowPeaks]:
    """Return the stored peaks of `today` and of the days before it that guide a plan."""
    days = {
        "building_pk": building_pk,
        "first": today - timedelta(PEAK_HISTORY_DAYS),
        "last": today,
    }
    rows = _SELECT_DAILY_PEAKS.fetch_all(session.connection(), days)
    return {day: {ANY_TIME: kw, **(timed_kw or {})} for day, kw, timed_kw in rows}


def add_previous_days(today: date, daily_kw: dict[date, WindowPeaks], metered: Peaks) -> Peaks:
    return metered.replace_daily_peaks([kw for day, kw in daily_kw.items() if day < today])
