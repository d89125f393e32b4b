"""What controls do: the setpoints that overrides apply, and the cost of a proposed event."""

import math
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from sqlalchemy.orm import Session

from building_models.control.overrides import Controls, Event, compute_holds
from building_models.documents.base import MAX_STEPS, MAX_ZONE_STEPS
from building_models.estimation.estimator import estimate_state
from building_models.forecasts.posted import get_forecast_window
from building_models.messages import Message
from building_models.planning.build_problem import build_horizon
from building_models.planning.cost_terms import Peaks
from building_models.planning.safety_margins import apply_safety_margins
from building_models.planning.solve_plan import SolveError, solve_plan
from building_models.site.faults import derate_faulty_zones
from building_models.site.site import Site
from building_models.tariffs.demand import get_billing_period
from building_models.times import floor_time
from service.alerts.zone_diagnostics import get_read_until, load_zone_conditions
from service.buildings.tables import BuildingRow
from service.buildings.tariff_history import apply_tariff_in_force
from service.calibrations.repository import load_calibrated_site
from service.context import Context
from service.controls.repository import decode_event, load_upcoming_controls
from service.controls.schemas import EventPreview, EventRequest, PlanOutcome
from service.controls.service import build_event
from service.core.errors import UnavailableError
from service.forecasts.repository import load_forecasts
from service.plans.service import build_solver_settings, get_horizon_end, load_inputs

_DAY = timedelta(days=1)
# A preview extends this far past the event, to include the rebound.
_RECOVERY_TIME = timedelta(hours=4)
_MIN_LEAD_TIME = timedelta(hours=12)
_MAX_PREVIEW_TIME = timedelta(hours=72)


def compute_override_effects(
    session: Session, building: BuildingRow, now: datetime
) -> dict[int, dict[str, Any]]:
    """Return the fields `applied` and `suspension` of each override in force, by id."""
    site, controls = (
        load_calibrated_site(session, building),
        load_upcoming_controls(session, building, now, now),
    )
    applied = {override.id: dict.fromkeys(override.held) for override in controls.overrides}
    reasons = {}
    if applied and (until := get_read_until(building, now)):
        suspensions = load_zone_conditions(session, building, site, until, now)[1]
        reasons = {item.override.id: item.format_message(site) for item in suspensions}
        controls = replace(
            controls, overrides=tuple(o for o in controls.overrides if o.id not in reasons)
        )
    holds = compute_holds(site, controls, np.array([now.timestamp()]))
    newest = {
        (override.zone, override.air_handler, name): override
        for override in controls.overrides
        for name in override.held
    }
    for (zone, handler, name), override in newest.items():
        if zone is not None and zone in site.zone_index:
            applied[override.id][name] = float(holds.zones[name][site.zone_index[zone], 0])
        elif handler in site.handler_index:
            value = float(getattr(holds, name)[site.handler_index[handler], 0])
            applied[override.id][name] = None if math.isnan(value) else value
    return {key: {"applied": applied[key], "suspension": reasons.get(key)} for key in applied}


def compute_event_preview(
    building_id: str, request: EventRequest, context: Context
) -> EventPreview:
    """Solve the same horizon with and without the event.

    For a later event, the horizon starts whole days from now, from the present state.
    """
    with context.database.read() as session:
        inputs = load_inputs(session, building_id, context.clock(), warm_start=False)
        building, now = inputs.building, inputs.now
        event = replace(decode_event(build_event(inputs.site, request, now)), id=0)
        start = now + max((event.start - now - _MIN_LEAD_TIME) // _DAY, 0) * _DAY
        site = apply_tariff_in_force(
            session, building, load_calibrated_site(session, building), start
        )
        site = derate_faulty_zones(site, building.zone_faults)
        site = _extend_horizon(site, start, event.end + _RECOVERY_TIME)
        end = get_horizon_end(site, start)
        posted = load_forecasts(session, building, *get_forecast_window(site, start))
        controls = load_upcoming_controls(session, building, start, end)
    state = estimate_state(
        inputs.site,
        inputs.last_state,
        inputs.readings,
        inputs.posted,
        now,
        inputs.last_plan,
        inputs.past_controls,
    )
    is_same_period = get_billing_period(site, start) == get_billing_period(site, now)
    peaks = inputs.peaks if is_same_period else Peaks()

    def solve_with_events(*events: Event) -> tuple[PlanOutcome, list[str]]:
        planned = Controls(controls.overrides, (*controls.events, *events))
        horizon = build_horizon(site, state, posted, start, peaks, None, planned)
        try:
            plan, _ = solve_plan(
                site, apply_safety_margins(site, horizon), build_solver_settings(context)
            )
        except SolveError as error:
            raise UnavailableError(
                f"The event could not be planned: {error}.", remedy="Try again."
            ) from error
        site_kw = plan.electric_kw + np.asarray(horizon.problem.tariff.other_load_kw)
        starts_s = plan.start.timestamp() + np.arange(len(site_kw)) * site.step.total_seconds()
        in_event = event.overlaps(starts_s, starts_s + site.step.total_seconds())
        cost = plan.summary["cost"]
        outcome = PlanOutcome(
            energy_cost=cost["energy"],
            demand_cost=cost["demand"],
            cost=cost["total"],
            peak_kw=round(float(site_kw.max()), 3),
            event_peak_kw=round(float(site_kw[in_event].max(initial=0)), 3),
            discomfort_kh=plan.summary["discomfort_kh"],
        )
        details = plan.summary["warning_details"]
        return outcome, [
            Message(item["code"], **item["params"])
            for item in details
            if item["code"] != "event_in_plan"
        ]

    (without_event, _), (with_event, warnings) = solve_with_events(), solve_with_events(event)
    if end < event.end:
        warnings.append("The event lasts beyond this preview, so its whole cost is higher.")
    return EventPreview(
        start=floor_time(start, site.step),
        end=end,
        currency=site.building.tariff.currency,
        peak_so_far_kw=peaks.so_far_kw,
        without_event=without_event,
        with_event=with_event,
        warnings=warnings,
    )


def _extend_horizon(site: Site, start: datetime, end: datetime) -> Site:
    """Return `site` with a horizon from `start` that reaches `end`, within the size limits."""
    steps = math.ceil(min(end - floor_time(start, site.step), _MAX_PREVIEW_TIME) / site.step)
    steps = max(min(steps, MAX_STEPS, MAX_ZONE_STEPS // len(site.zone_ids)), site.building.steps)
    hours = steps * site.step / timedelta(hours=1)
    return replace(site, building=site.building.model_copy(update={"horizon_hours": hours}))
