"""Computes the BMS's setpoints from the plan, or without one from the comfort limits."""

import math
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from building_models.arrays import (
    Array,
    Column,
    Indices,
    Mask,
    MaskTable,
    OutputMasks,
    OutputTable,
    OutputTables,
    Table,
    clip_array,
    expand_array,
    fill_nan,
    reindex_rows,
)
from building_models.compiled import checked_kernel, exact_formula, round_to_scale
from building_models.control.overrides import (
    NO_CONTROLS,
    Controls,
    Holds,
    apply_event_bands,
    apply_holds,
    compute_holds,
    get_handler_range,
)
from building_models.control.plan import (
    Fan,
    Plan,
    encode_optional,
    encode_run_requests,
    group_by_id,
)
from building_models.forecasts.filling import FilledForecasts, forecast_occupancy
from building_models.forecasts.posted import ForecastSeries
from building_models.site.envelope import (
    SETPOINTS,
    TEMP_TOLERANCE_K,
    clip_band,
    enforce_band_limits,
)
from building_models.site.records import HandlerRecords, ZoneRecords
from building_models.site.site import Site, cache_on_site
from building_models.thermal import ventilation
from building_models.thermal.comfort_and_ventilation import (
    ZoneRequirements,
    compute_dehumidifying_supply_c,
    compute_drift_limit_k,
    compute_max_supply_c,
    compute_zone_requirements,
    get_max_supply_change_k,
    update_min_airflows,
)
from building_models.thermal.heat_balance import allocate_airflow, compute_max_reheat_kw
from building_models.thermal.presence import IndoorAir
from building_models.thermal.ventilation import VentilationDemand, limit_to_capacity_kg_s
from building_models.times import Grid
from building_models.timeseries import Resampled
from solver.compiled import clip, larger, smaller

ZONE_SETPOINTS = ("flow_kg_s", "min_flow_kg_s", "reheat_kw", *SETPOINTS)
OPTIONAL_HANDLER_FIELDS = ("outdoor_air_kg_s", "duct_pressure_pa")
ACTIVE_SHARE = 0.002  # of a box's rating; less than this is the solver's noise
_NEAR_HEATING_K = 0.5  # more than the usual error of a planned temperature
_MIN_PLANNED_AIR_SHARE = 0.9  # of a zone's outdoor air need; less was not planned for these people
_WALK_IN_AIR_RATIO = 1.5  # ASHRAE 62.1's simplified procedure
_ENVELOPE_TOLERANCE_K = 0.25  # tracking error of a plan that holds a zone at a limit
_RUNNING_SHARE = 0.04  # of a box's rating


@dataclass(frozen=True, eq=False)
class Setpoints:
    zones: dict[str, Array]  # by field, over the site's zones
    supply_temp_c: Array
    occupied: Mask | None = None  # over the zones
    run: Mask | None = None  # over the air handlers; false leaves the fan to the BMS
    outdoor_air_kg_s: Array | None = None  # these two: NaN or None leaves them to the BMS
    duct_pressure_pa: Array | None = None

    def get_optional(self, name: str) -> Array:
        """Return one of OPTIONAL_HANDLER_FIELDS, with NaN where the BMS sets it."""
        values: Array | None = getattr(self, name)
        return np.full(self.supply_temp_c.shape, np.nan) if values is None else values

    def select_time(self, index: int) -> Setpoints:
        """Return one column of `compute_setpoint_series`."""
        zones, *others = vars(self).values()
        columns: list[Any] = [None if values is None else values[:, index] for values in others]
        return Setpoints({name: values[:, index] for name, values in zones.items()}, *columns)

    def to_document(self, site: Site) -> dict[str, Any]:
        zones, handlers = dict(self.zones), {"supply_temp_c": self.supply_temp_c}
        if self.occupied is not None and self.run is not None:
            zones["occupied"], handlers["run"] = (
                np.asarray(self.occupied),
                encode_run_requests(self.run),
            )
        for name in OPTIONAL_HANDLER_FIELDS:
            handlers[name] = encode_optional(self.get_optional(name))
        return {
            "zones": group_by_id(site.zone_ids, zones),
            "air_handlers": group_by_id(site.handler_ids, handlers),
        }


def compute_step_setpoints(
    site: Site,
    posted: ForecastSeries,
    now: datetime,
    people: Array | None,
    plan: Plan | None,
    controls: Controls = NO_CONTROLS,
    indoors: IndoorAir | None = None,
    supply_range_c: tuple[Array, Array] | None = None,
) -> Setpoints:
    """Return the setpoints for the step that contains `now`. `people` and `indoors` are measured.

    `supply_range_c` is the range that the rate limit allows, given the setpoints already served.
    """
    grid = Grid.from_time(now, site.step, 1)
    expected, _ = forecast_occupancy(site, posted, grid)
    present = expected if people is None else np.maximum(expected, people[:, None])
    limits = compute_zone_requirements(site, posted, grid, present, indoors)
    # With no forecast for `now`, only the plan's lockout applies, which uses the outdoor sensor.
    warmest_c = site.plant.supply_max_c
    if Resampled([posted.get(("outdoor_temp_c", None))], grid).covered.all():
        warmest_c = compute_max_supply_c(
            site, FilledForecasts(site, posted, grid).compute_weather()
        )[:, 0]
    if indoors is not None:
        warmest_c = np.minimum(warmest_c, compute_dehumidifying_supply_c(site, grid, indoors)[:, 0])
    return convert_plan_to_setpoints(
        site, limits, 0, warmest_c, plan, now, controls, supply_range_c
    )


def convert_plan_to_setpoints(
    site: Site,
    limits: ZoneRequirements,
    step: int,
    warmest_c: Array,
    plan: Plan | None,
    now: datetime,
    controls: Controls = NO_CONTROLS,
    supply_range_c: tuple[Array, Array] | None = None,
) -> Setpoints:
    """Return `compute_setpoint_series` for the one time `now`, which is in `step` of `limits`."""
    times = np.array([step]), np.array([now.timestamp()])
    series = compute_setpoint_series(
        site, limits, times, warmest_c[:, None], plan, controls, supply_range_c
    )
    return series.select_time(0)


def compute_setpoint_series(
    site: Site,
    limits: ZoneRequirements,
    times: tuple[Indices, Array],
    warmest_c: Array,
    plan: Plan | None,
    controls: Controls = NO_CONTROLS,
    supply_range_c: tuple[Array, Array] | None = None,
) -> Setpoints:
    """Turn the plan's values into setpoints that respect `limits`, with a column for each time.

    `times` has each time's step in `limits`, and its epoch seconds. A zone that the plan heats or
    cools gets the planned temperature as that setpoint. Its other setpoint stays at the band's
    edge, so the loops spend nothing on correcting the model.
    """
    plant, (steps, times_s) = site.plant, times
    planned = _PlanSampler(site, plan, times_s)
    flow, reheat, temp_c, supply_c = planned.get_controls(controls)
    if site.is_practical and plan is not None:
        # The plan may still be ramping down to a limit that was not forecast.
        prior_c = reindex_rows(plan.get_prior_supply_c(0), plan.handler_ids, site.handler_ids)
        ramp_c = prior_c[:, None] - get_max_supply_change_k(plan.step_minutes / 60)
        warmest_c = np.where(planned.steps == 0, np.fmax(warmest_c, ramp_c), warmest_c)
    supply_c = np.minimum(fill_nan(supply_c, plant.design_supply_c[:, None]), warmest_c)
    if supply_range_c is not None:
        supply_c = clip_array(supply_c, *(np.reshape(end_c, (-1, 1)) for end_c in supply_range_c))
    supply_c = clip_array(supply_c, plant.supply_min_c[:, None], plant.supply_max_c[:, None])
    limits = _select_steps(limits, steps)
    delivered = limit_to_capacity_kg_s(site, fill_nan(flow, 0.0))
    warm_air = ventilation.find_warm_air_zones(site, delivered, reheat, temp_c, supply_c)
    has_controls = controls.overrides or controls.events
    holds = compute_holds(site, controls, times_s) if has_controls else None
    intake = planned.get_handler_values(plan.outdoor_air_kg_s if plan else None)
    has_intake = not np.isnan(intake).all()
    if limits.air is not None and has_intake:
        # People may have arrived, or CO2 risen, since the plan was made. A box that then has too
        # little air takes more, so that it alone does not drive the intake to its maximum.
        need = ventilation.compute_zone_need_kg_s(limits.air, warm_air)
        raised = np.where(
            delivered < _MIN_PLANNED_AIR_SHARE * need, _WALK_IN_AIR_RATIO * need, delivered
        )
        raised = limit_to_capacity_kg_s(site, raised)
        required = ventilation.compute_intake_kg_s(site, limits.air, raised, warm_air)
        intake = np.minimum(np.maximum(intake, required), plant.outdoor_air_range_kg_s[:, 1:])
    if holds is not None:
        intake = fill_nan(holds.outdoor_air_kg_s, intake)
    limits = update_min_airflows(site, limits, delivered, warm_air, intake)
    # Current occupancy supersedes the plan's. NaN compares as false, like OFF.
    fans = planned.get_handler_values(plan.fans if plan else None)
    fans[fans == Fan.OCCUPIED.value] = Fan.OFF.value
    unventilated = limits.min_flow_kg_s == 0
    ventilating = site.sum_by_handler(~unventilated) > 0
    if site.is_practical:
        fan_flow = compute_running_flow_kg_s(site, fans > Fan.OFF.value, limits.min_flow_kg_s)
        limits = replace(limits, min_flow_kg_s=fan_flow)
    if holds is not None:
        supply_c = fill_nan(holds.supply_temp_c, supply_c)
        limits = apply_event_bands(limits, controls, times_s, times_s)
        limits = apply_holds(site, limits, holds, supply_c)
        flow = np.where(np.isnan(holds.zones["flow_kg_s"]), flow, np.nan)
        reheat = fill_nan(holds.zones["reheat_kw"], reheat)
    occupied = np.zeros(flow.shape, np.bool_) if limits.occupied is None else limits.occupied
    # Only a plan's first step starts from a measured temperature.
    is_limited, start_c, drift_k = planned.steps == 0, np.full(len(flow), np.nan), 0.0
    if site.is_practical and plan is not None and plan.start_temp_c is not None:
        start_c[:] = reindex_rows(plan.start_temp_c, plan.zone_ids, site.zone_ids)
        drift_k = compute_drift_limit_k(plan.step_minutes / 60)
        for event in controls.events:
            is_limited &= ~event.mask_times(times_s)
    is_free = True if holds is None else np.isnan(holds.min_flow_kg_s)
    requested = np.minimum(np.fmax(flow, limits.min_flow_kg_s), site.boxes.max_flow_kg_s[:, None])
    flow = allocate_airflow(site, requested, limits.min_flow_kg_s)
    max_kw = compute_max_reheat_kw(site, flow.T, supply_c[site.boxes.handler].T).T
    values = np.empty((len(ZONE_SETPOINTS), *flow.shape))
    values[:3] = flow, limits.min_flow_kg_s, np.minimum(fill_nan(reheat, 0.0), max_kw)
    modes = np.empty((2, *flow.shape), np.bool_)
    _compute_zone_setpoints(
        values, modes, site.records[0], temp_c, supply_c, unventilated & is_free,
        limits.comfort_min_c, limits.comfort_max_c, occupied & is_limited, start_c, drift_k,
    )  # fmt: skip
    fields = dict(zip(ZONE_SETPOINTS, values, strict=True))
    flow, min_flow = values[0], values[1]
    if limits.air is not None and has_intake:
        # Air that the plan lacks, such as a vacant zone's for its coil, lowers the efficiency.
        required = ventilation.compute_intake_kg_s(site, limits.air, flow, warm_air)
        is_held = holds is not None and ~np.isnan(holds.outdoor_air_kg_s)
        intake = np.where(is_held, intake, np.maximum(intake, required))
    if limits.air is not None and np.any(site.use.controllable_share):
        need = limits.air.outdoor_air_kg_s
        cycled = ventilation.cycle_min_airflow_kg_s(site, min_flow, need, times_s)
        may_cycle = occupied & modes[0] & is_free & (cycled != min_flow)
        values[:2] = np.where(may_cycle, cycled, values[:2])
    # A cooling loop would never request the air that carries reheat, so it becomes the minimum.
    np.copyto(min_flow, flow, where=modes[1])
    if holds is not None:
        for name, held in _get_held_setpoints(fields, holds).items():
            fields[name][:] = held
    requests_air = occupied if holds is None else occupied | (holds.min_flow_kg_s > 0)
    run = (fans >= Fan.EARLY.value) | ventilating | (site.sum_by_handler(requests_air) > 0)
    values.round(9, out=values)
    pressure_pa = None if holds is None else holds.duct_pressure_pa
    return Setpoints(fields, supply_c.round(9), occupied, run, intake.round(9), pressure_pa)


@checked_kernel
def _compute_zone_setpoints(values: OutputTables, modes: OutputMasks, zones: ZoneRecords,
                            planned_c: Table, supply_c: Table, may_open: MaskTable,
                            comfort_min_c: Table, comfort_max_c: Table, limits_drift: MaskTable,
                            start_c: Column, drift_k: float) -> None:  # fmt: skip
    """Complete `values`, the ZONE_SETPOINTS. `modes` gets where a box idles, and where it warms.

    `planned_c` may be NaN. A box may open for its coil where `may_open`. Where `limits_drift`,
    the band stays within `drift_k` of `start_c`, so that a preconditioned zone returns gradually.
    """
    for z in range(len(zones)):
        zone, h = zones[z], zones[z].handler
        for t in range(planned_c.shape[1]):
            flow, min_flow, temp_c = values[0, z, t], values[1, z, t], planned_c[z, t]
            is_heated = is_heating_zone(zone, values[2, z, t])
            has_extra_air = flow > min_flow + ACTIVE_SHARE * zone.max_flow_kg_s
            is_cooled = has_extra_air & (not is_heated) & (temp_c > supply_c[h, t])
            low_c, high_c = enforce_band_limits(zone, comfort_min_c[z, t], comfort_max_c[z, t])
            if limits_drift[z, t] and not math.isnan(temp_c + start_c[z]):
                # The band must still hold the deadband, after rounding.
                from_c = clip(start_c[z], low_c, high_c)
                limit_k = larger(drift_k, zone.deadband_k + 0.01)
                low_c = larger(low_c, round_to_scale(from_c - limit_k, 100.0))
                high_c = smaller(high_c, round_to_scale(from_c + limit_k, 100.0))
                low_c, high_c = clip_band(zone, low_c, high_c)
            # Held reheat may have no plan behind it.
            target_c = low_c if math.isnan(temp_c) else round_to_scale(temp_c, 100.0)
            heat_to_c, cool_to_c = clip_band(zone, target_c, target_c)
            if may_open[z, t] and (is_heated or not temp_c > low_c + _NEAR_HEATING_K):
                min_flow = larger(min_flow, zone.coil_flow_kg_s)
                flow = larger(flow, min_flow)
            heat_to_c = clip(heat_to_c, low_c, high_c - zone.deadband_k)
            cool_to_c = clip(cool_to_c, low_c + zone.deadband_k, high_c)
            values[0, z, t], values[1, z, t] = flow, min_flow
            values[3, z, t] = heat_to_c if is_heated else low_c
            values[4, z, t] = cool_to_c if is_cooled else high_c
            modes[0, z, t] = is_idle = not (is_heated | has_extra_air)
            modes[1, z, t] = not (is_idle | is_cooled)


def clamp_to_envelope(site: Site, setpoints: Setpoints) -> Setpoints:
    """Clamp `setpoints` to the safety envelope, as the last step before they are served.

    Airflow or reheat that was meant for a setpoint outside the envelope is removed too.
    """
    zones, envelope = setpoints.zones, site.envelope
    requested_c = zones["heating_setpoint_c"], zones["cooling_setpoint_c"]
    heating_c, cooling_c = envelope.enforce_limits(*requested_c)
    too_hot = requested_c[0] > envelope.heating_c[:, 1] + TEMP_TOLERANCE_K
    too_cold = requested_c[1] < envelope.cooling_c[:, 0] - TEMP_TOLERANCE_K
    clamped = {
        "heating_setpoint_c": heating_c.round(9),
        "cooling_setpoint_c": cooling_c.round(9),
        "reheat_kw": np.where(too_hot, 0.0, zones["reheat_kw"]),
        "flow_kg_s": np.where(too_cold, zones["min_flow_kg_s"], zones["flow_kg_s"]),
    }
    handlers = {
        name: np.clip(setpoints.get_optional(name), *get_handler_range(site, name).T).round(9)
        for name in OPTIONAL_HANDLER_FIELDS
    }
    return replace(setpoints, zones=zones | clamped, **handlers)  # type: ignore[arg-type]


def find_envelope_violations(
    site: Site, reheat_kw: Array, temp_c: Array, supply_c: Array
) -> tuple[Mask, Mask]:
    """Return (zones, steps) masks of where a plan cools, and heats, past the safety envelope."""
    masks = np.empty((2, *temp_c.shape), np.bool_)
    _find_envelope_violations(masks, site.records[0], reheat_kw, temp_c, supply_c)
    return masks[0], masks[1]


@checked_kernel
def _find_envelope_violations(masks: OutputMasks, zones: ZoneRecords, reheat_kw: Table,
                              temp_c: Table, supply_c: Table) -> None:  # fmt: skip
    for z in range(len(zones)):
        zone = zones[z]
        for t in range(temp_c.shape[1]):
            is_heated, zone_c = is_heating_zone(zone, reheat_kw[z, t]), temp_c[z, t]
            is_cooled = (not is_heated) & (zone_c > supply_c[zone.handler, t])
            masks[0, z, t] = is_cooled & (zone_c < zone.cooling_min_c - _ENVELOPE_TOLERANCE_K)
            masks[1, z, t] = is_heated & (zone_c > zone.heating_max_c + _ENVELOPE_TOLERANCE_K)


@exact_formula
def is_heating_zone(zone: Any, reheat_kw: float) -> bool:
    """Return whether `reheat_kw` is above solver noise. `zone` is one of `ZoneRecords`."""
    return bool(reheat_kw > ACTIVE_SHARE * zone.reheat_max_kw)


def compute_running_flow_kg_s(site: Site, running: Mask, min_flow_kg_s: Array) -> Array:
    """Raise the zones' minimums to what a running fan needs.

    It must not run against closed dampers, nor below its own minimum airflow. The boxes share that
    shortfall by their spare capacity.
    """
    flow = np.array(min_flow_kg_s, np.float64, order="C")
    shape = len(site.handler_ids), flow.shape[1]
    running, low_flow = expand_array(running, shape, np.bool_), _compute_low_flow_kg_s(site)
    _raise_to_running_flow(flow, np.zeros((3, *shape)), *site.records, running, low_flow)
    return flow


@cache_on_site
def _compute_low_flow_kg_s(site: Site) -> Array:
    return limit_to_capacity_kg_s(site, _RUNNING_SHARE * site.boxes.max_flow_kg_s[:, None])[:, 0]


@checked_kernel
def _raise_to_running_flow(flow: OutputTable, totals: OutputTables, zones: ZoneRecords,
                           handlers: HandlerRecords, running: MaskTable,
                           low_flow: Column) -> None:  # fmt: skip
    """`totals` starts at 0. It sums the minimums, the results and the spare capacity."""
    for t in range(flow.shape[1]):
        for z in range(len(zones)):
            totals[0, zones[z].handler, t] += flow[z, t]
        for z in range(len(zones)):
            h = zones[z].handler
            if running[h, t] and totals[0, h, t] == 0:
                flow[z, t] = low_flow[z]
            totals[1, h, t] += flow[z, t]
            totals[2, h, t] += zones[z].max_flow_kg_s - flow[z, t]
        for z in range(len(zones)):
            h = zones[z].handler
            if 0 < totals[1, h, t] < handlers[h].min_flow_kg_s:
                shortfall = handlers[h].min_flow_kg_s - totals[1, h, t]
                share = smaller(shortfall / larger(totals[2, h, t], 1e-9), 1.0)
                flow[z, t] += share * (zones[z].max_flow_kg_s - flow[z, t])


def find_correctable_zones(site: Site, plan: Plan, now: datetime, controls: Controls) -> Mask:
    """Return the zones whose airflow comes from the plan, so that feedback may correct it."""
    times_s = np.array([now.timestamp()])
    held_kg_s = compute_holds(site, controls, times_s).zones["flow_kg_s"]
    planned_kg_s = _PlanSampler(site, plan, times_s).get_controls(controls)[0]
    return np.isnan(held_kg_s[:, 0]) & ~np.isnan(planned_kg_s[:, 0])


def get_planned_intake_kg_s(site: Site, plan: Plan | None, times_s: Array) -> Array:
    return _PlanSampler(site, plan, times_s).get_handler_values(
        plan.outdoor_air_kg_s if plan else None
    )


def _select_steps(limits: ZoneRequirements, steps: Indices) -> ZoneRequirements:
    return ZoneRequirements(
        comfort_min_c=limits.comfort_min_c.take(steps, 1),
        comfort_max_c=limits.comfort_max_c.take(steps, 1),
        min_flow_kg_s=limits.min_flow_kg_s.take(steps, 1),
        occupied=None if limits.occupied is None else limits.occupied.take(steps, 1),
        air=limits.air and VentilationDemand._make(values.take(steps, 1) for values in limits.air),
    )


def _get_held_setpoints(zones: dict[str, Array], holds: Holds) -> dict[str, Array]:
    """Return the zone loop's setpoints with holds applied. Flow and reheat already have them."""
    held = holds.zones
    min_flow = fill_nan(held["min_flow_kg_s"], zones["min_flow_kg_s"])
    return {
        "min_flow_kg_s": np.minimum(min_flow, zones["flow_kg_s"]),
        "heating_setpoint_c": fill_nan(held["heating_setpoint_c"], zones["heating_setpoint_c"]),
        "cooling_setpoint_c": fill_nan(held["cooling_setpoint_c"], zones["cooling_setpoint_c"]),
    }


class _PlanSampler:
    """Gives a plan's values at `times_s`, in the site's order, with NaN where it has none."""

    def __init__(self, site: Site, plan: Plan | None, times_s: Array) -> None:
        self._site, self._plan, self._times_s = site, plan, times_s
        self.steps = np.full(len(times_s), -1)
        if plan is not None:
            self.steps = ((times_s - plan.start.timestamp()) // (60 * plan.step_minutes)).astype(
                np.int64
            )
        self._uncovered = (self.steps < 0) | (self.steps >= (plan.temp_c.shape[1] if plan else 0))

    def get_handler_values(self, series: Array | None) -> Array:
        plan_ids = self._plan.handler_ids if self._plan else ()
        return self._sample_series(series, plan_ids, self._site.handler_ids)

    def get_controls(self, controls: Controls) -> tuple[Array, Array, Array, Array]:
        """Return flow, reheat, temperature and supply temperature."""
        site, plan, times_s = self._site, self._plan, self._times_s
        if plan is None:
            unplanned = self._sample_series(None, (), site.zone_ids)
            return unplanned, unplanned, unplanned, self.get_handler_values(None)
        flow, reheat, temp_c = (
            self._sample_series(series, plan.zone_ids, site.zone_ids)
            for series in (plan.flow_kg_s, plan.reheat_kw, plan.temp_c)
        )
        supply_c = self.get_handler_values(plan.supply_temp_c)
        # The plan may be older than the envelope. An airflow of 0 is raised to the minimum.
        too_cold, too_hot = find_envelope_violations(site, reheat, temp_c, supply_c)
        flow[too_cold | too_hot] = reheat[too_hot] = 0.0
        # Values that were planned for an override are dropped when it ends.
        overrides = {override.id: override for override in controls.overrides}
        for hold in plan.holds:
            has_ended = hold.end_s > times_s - times_s % site.step.total_seconds()
            if override := overrides.get(hold.id):
                has_ended &= ~override.mask_times(times_s)
            if hold.zone is not None and (zone := site.zone_index.get(hold.zone)) is not None:
                flow[zone, has_ended] = reheat[zone, has_ended] = temp_c[zone, has_ended] = np.nan
            elif hold.air_handler in site.handler_ids:
                supply_c[site.handler_ids.index(hold.air_handler), has_ended] = np.nan
        return flow, reheat, temp_c, supply_c

    def _sample_series(
        self, series: Array | None, plan_ids: tuple[str, ...], site_ids: tuple[str, ...]
    ) -> Array:
        if series is None:
            return np.full((len(site_ids), len(self.steps)), np.nan)
        values = series.take(self.steps, 1, mode="clip").astype(np.float64, copy=False)
        values[:, self._uncovered] = np.nan
        return reindex_rows(values, plan_ids, site_ids)
