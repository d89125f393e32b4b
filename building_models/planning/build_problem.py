"""Builds the planning problem from a building, its state, forecasts, overrides and events."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from building_models.arrays import Array, Mask, fill_nan, is_near, reindex_rows
from building_models.control.overrides import (
    NO_CONTROLS,
    Controls,
    Holds,
    apply_event_bands,
    apply_holds,
    compute_holds,
    list_envelope_warnings,
)
from building_models.control.plan import Fan, Plan
from building_models.estimation.kalman import forecast_load_kw
from building_models.estimation.meter_errors import compute_peak_weights, forecast_other_load_kw
from building_models.estimation.sensor_faults import list_sensor_warnings
from building_models.estimation.state import State
from building_models.forecasts.filling import FilledForecasts, Weather, forecast_occupancy
from building_models.forecasts.posted import (
    ForecastSeries,
    list_forecast_mismatch_warnings,
    list_unit_warnings,
)
from building_models.messages import MAX_LISTED, Message, describe_cells, describe_parts
from building_models.planning.cost_terms import (
    Peaks,
    build_plan_tariff,
    compute_default_discomfort_price,
    compute_discomfort_price,
    compute_over_cap_price,
)
from building_models.planning.rule_fallback import find_poorly_modelled_zones, limit_to_thermostat
from building_models.planning.supply_air import SupplyConditions, get_supply_conditions
from building_models.site.site import Site, cache_on_site
from building_models.thermal.comfort_and_ventilation import (
    ZoneRequirements,
    build_exposure,
    compute_band_deviation_k,
    compute_dehumidifying_supply_c,
    compute_max_supply_c,
    compute_zone_requirements,
)
from building_models.thermal.heat_balance import GainInputs, compute_gains_kw, compute_week_hours
from building_models.thermal.hvac_power import (
    compute_latent_load_kj_kg,
    compute_part_load_cop,
    get_fan_curve,
)
from building_models.thermal.presence import IndoorAir, find_near_term_steps
from building_models.times import HOUR_S, Grid, format_iso
from solver.planning import (
    Handlers,
    HandlerSeries,
    Previous,
    Problem,
    Tariff,
    Walls,
    Zones,
    ZoneSeries,
)

# Shares of the HVAC's power under a cap that are reserved for tracking errors.
_MIN_CAP_MARGIN, _MAX_CAP_MARGIN = 0.02, 0.25
# Precooling can take many kW, and a new peak, for each kW that it removes from an event. The prices
# of exceeding the cap and of discomfort are both scaled to outweigh that.
_CAP_PRICE_FACTOR = 30.0

# The solver's COP cannot depend on the load, so it is taken at these shares of the design load.
_OCCUPIED_LOAD_SHARE, _UNOCCUPIED_LOAD_SHARE = 0.6, 0.2
_GAIN_TIME_CONSTANT_S = 900.0
# The model is least accurate for fast changes, which an optimum would exploit in short bursts.
PRACTICAL_MOVE_WEIGHT = 40.0


def compute_step_spans_s(grid: Grid, now: datetime) -> tuple[Array, Array]:
    """Return the start and end of the part of each step that is after `now`."""
    return np.maximum(grid.starts_s, now.timestamp()), grid.starts_s + grid.step_s


def apply_controls(
    site: Site, problem: Problem, controls: Controls, grid: Grid, now: datetime
) -> tuple[Problem, Holds, list[str]]:
    """Apply event bands and overrides. An override applies to the steps that start within it."""
    starts_s, ends_s = compute_step_spans_s(grid, now)
    holds = compute_holds(site, controls, starts_s)
    zones, handlers = problem.zone_series, problem.handler_series
    base = ZoneRequirements(
        comfort_min_c=np.asarray(zones.comfort_min_c),
        comfort_max_c=np.asarray(zones.comfort_max_c),
        min_flow_kg_s=np.asarray(zones.min_flow_kg_s),
    )
    coldest_c = fill_nan(holds.supply_temp_c, np.asarray(handlers.supply_min_c))
    warmest_c = fill_nan(holds.supply_temp_c, np.asarray(handlers.supply_max_c))
    requirements = apply_holds(
        site, apply_event_bands(base, controls, starts_s, ends_s), holds, warmest_c
    )
    flow, reheat = holds.zones["flow_kg_s"], holds.zones["reheat_kw"]
    zones = replace(
        zones,
        comfort_min_c=requirements.comfort_min_c,
        comfort_max_c=requirements.comfort_max_c,
        min_flow_kg_s=requirements.min_flow_kg_s,
        held_flow_kg_s=None
        if np.isnan(flow).all()
        else np.minimum(flow, requirements.min_flow_kg_s),
        held_reheat_kw=None if np.isnan(reheat).all() else reheat,
    )
    handlers = replace(handlers, supply_min_c=coldest_c, supply_max_c=warmest_c)
    warnings = _describe_controls(site, controls) + list_envelope_warnings(site, controls)
    if (short := requirements.min_flow_kg_s < base.min_flow_kg_s - 1e-6).any():
        where = describe_cells("zone", site.zone_ids, grid, short)
        warnings.append(Message("override_cuts_ventilation", where=where))
    return replace(problem, zone_series=zones, handler_series=handlers), holds, warnings


def forbid_preconditioning(problem: Problem, holds: Holds) -> Problem:
    """Forbid precooling and preheating in zones with a held setpoint, whose loops do neither."""
    cools, heats = (~np.isnan(holds.zones[f"{mode}_setpoint_c"]) for mode in ("cooling", "heating"))
    return limit_to_thermostat(problem, cools, heats)


def apply_power_cap(site: Site, problem: Problem, cap_kw: Array, overshoot_kw: float) -> Problem:
    """Add `cap_kw`, with a penalty that is above the energy price and below that of discomfort."""
    if not (capped := np.isfinite(cap_kw)).any():
        return problem
    tariff, step_s = problem.tariff, 3600 * problem.step_h
    headroom_kw = np.maximum(np.where(capped, cap_kw, 0) - np.asarray(tariff.other_load_kw), 0)
    margin_kw = np.clip(overshoot_kw, _MIN_CAP_MARGIN * headroom_kw, _MAX_CAP_MARGIN * headroom_kw)
    discomfort_price = np.maximum(
        np.asarray(problem.zones.discomfort_price_per_kh),
        compute_default_discomfort_price(site, tariff, step_s),
    )
    tariff = replace(
        tariff,
        power_cap_kw=cap_kw - margin_kw,
        over_cap_price_per_kwh=_CAP_PRICE_FACTOR * compute_over_cap_price(tariff, step_s),
    )
    zones = replace(problem.zones, discomfort_price_per_kh=_CAP_PRICE_FACTOR * discomfort_price)
    return replace(problem, tariff=tariff, zones=zones)


def _describe_controls(site: Site, controls: Controls) -> list[str]:
    """Return a warning for each override and event that the plan applies."""
    overrides: list[str] = [
        Message(
            "override_in_plan",
            id=override.id,
            fields=list(override.held),
            part=describe_parts(
                "zone" if override.zone else "air handler",
                [str(override.zone or override.air_handler)],
            ),
            end=format_iso(override.end),
        )
        for override in controls.overrides
        if override.zone in site.zone_index or override.air_handler in site.handler_ids
    ]
    if len(overrides) > MAX_LISTED:
        overrides[MAX_LISTED:] = [f"Further overrides in force: {len(overrides) - MAX_LISTED:,}."]
    return overrides + [
        Message(
            "event_in_plan",
            id=event.id,
            cap_kw=event.power_cap_kw,
            start=format_iso(event.start),
            end=format_iso(event.end),
        )
        for event in controls.events
    ]


class PriorFanState(NamedTuple):
    """Each air handler's state under the last plan, just before the horizon."""

    on: Mask
    early: Mask
    switched_at_s: Array  # NaN if it is not known


@dataclass(frozen=True)
class Horizon:
    grid: Grid
    problem: Problem
    warnings: list[str]  # what had to be assumed
    # These two are as configured; the problem's may be tighter.
    band_c: tuple[Array, Array]
    cap_kw: Array
    controls: Controls
    requirements: ZoneRequirements | None = None  # before operators' overrides
    last_fans: PriorFanState | None = None
    # the zones with a poor model; None if no safety margins are to be applied
    poor: Mask | None = None
    supply: SupplyConditions | None = None
    cools_ahead: Mask | bool = True  # where a fan may run to cool a zone that is in its band

    @property
    def min_flow_kg_s(self) -> Array:
        return np.asarray(self.problem.zone_series.min_flow_kg_s)

    @property
    def occupied(self) -> Mask:
        occupied = None if self.requirements is None else self.requirements.occupied
        return self.min_flow_kg_s > 0 if occupied is None else occupied

    @property
    def fans_before(self) -> PriorFanState:
        if self.last_fans:
            return self.last_fans
        unknown = np.full(np.size(self.problem.handlers.max_flow_kg_s), np.nan)
        return PriorFanState(unknown > 0, unknown > 0, unknown)

    def compute_discomfort_kh(self, temp_c: Array) -> float:
        return self.problem.step_h * float(
            np.abs(compute_band_deviation_k(temp_c, *self.band_c)).sum()
        )

    @property
    def start(self) -> datetime:
        return self.grid.get_step_start(0)


def build_horizon(
    site: Site,
    state: State,
    posted: ForecastSeries,
    now: datetime,
    peaks: Peaks | None = None,
    previous: Plan | None = None,
    controls: Controls = NO_CONTROLS,
) -> Horizon:
    """Build the problem from the step that contains `now`, regularized towards `previous`."""
    grid = Grid.from_time(now, site.step, site.building.steps)
    filled = FilledForecasts(site, posted, grid)
    sensor_is_fresh = now.timestamp() - state.outdoor_at_s <= HOUR_S
    weather = filled.compute_weather(state.outdoor_temp_c, is_fresh=sensor_is_fresh)
    tariff = build_plan_tariff(site, filled, grid, peaks or Peaks(), state.overshoot)
    tariff = _apply_meter_estimates(site, tariff, posted, grid, weather, state)
    indoors = state.get_indoor_air(now)
    series, requirements, zone_warnings = _build_zone_series(
        site, posted, grid, weather, state, indoors, now
    )
    dew_c = fill_nan(weather.dew_point_c, state.outdoor_dew_point_c if sensor_is_fresh else np.nan)
    drying_c = compute_dehumidifying_supply_c(site, grid, indoors)
    supply = get_supply_conditions(site, grid, weather, previous)
    warmest_c = np.minimum(compute_max_supply_c(site, weather, supply.lockout), drying_c)
    problem = Problem(
        step_h=grid.step_s / HOUR_S,
        outdoor_temp_c=weather.outdoor_temp_c,
        zones=_build_zones(site, state, compute_discomfort_price(site, tariff, grid.step_s)),
        walls=Walls(**vars(site.walls)),
        handlers=_build_handlers(site),
        zone_series=series,
        handler_series=_build_handler_series(site, weather, warmest_c, requirements),
        tariff=tariff,
        previous=_build_previous(site, grid, previous),
        latent_kj_kg=compute_latent_load_kj_kg(
            site.plant, np.minimum(dew_c, weather.outdoor_temp_c)
        ),
        economizer_ventilates=False,  # A failed economizer must not leave people short of air.
        max_gas_kw=site.learned.boiler_max_kw * site.plant.gas_per_heat.mean(),
        calm=PRACTICAL_MOVE_WEIGHT if site.is_practical else 1.0,
    )
    warnings = list_unit_warnings(site, _trim_to_horizon(posted, grid))
    # Used even if suspect, since the forecast may be wrong.
    outdoors = state.records.get("outdoor_temp_c")
    if outdoors and now.timestamp() - outdoors.sent_at_s[0] <= HOUR_S:
        warnings += list_forecast_mismatch_warnings(weather.outdoor_temp_c[0], outdoors.sent[0])
    warnings += list_sensor_warnings(site, state, now) + filled.warnings + zone_warnings
    controls, suspensions = state.suspend_overrides(site, controls, now)
    warnings += [suspension.format_message(site) for suspension in suspensions[:MAX_LISTED]]
    cap_kw = controls.compute_cap_kw(*compute_step_spans_s(grid, now))
    held_intake_kg_s: Array | float = np.nan
    if controls.overrides or controls.events:
        problem, holds, control_warnings = apply_controls(site, problem, controls, grid, now)
        series, warnings = problem.zone_series, warnings + control_warnings
        supply = supply._replace(held_c=holds.supply_temp_c)
        held_intake_kg_s = holds.outdoor_air_kg_s
        problem = apply_power_cap(
            site, forbid_preconditioning(problem, holds), cap_kw, state.overshoot.kw
        )
    problem = _apply_ventilation(site, problem, requirements, held_intake_kg_s)
    band_c = np.asarray(series.comfort_min_c), np.asarray(series.comfort_max_c)
    fans = _get_prior_fan_state(site, grid, previous)
    poor = find_poorly_modelled_zones(site, state) if site.is_practical else None
    return Horizon(
        grid, problem, warnings, band_c, cap_kw, controls, requirements, fans, poor, supply
    )


def _apply_ventilation(
    site: Site, problem: Problem, required: ZoneRequirements, held_intake_kg_s: Array | float
) -> Problem:
    """Add the outdoor air needs, except under overrides of airflow, and each intake's range."""
    plant, zones, handlers = site.plant, problem.zone_series, problem.handler_series
    if (air := required.air) is None:
        return problem
    min_flow = np.asarray(zones.min_flow_kg_s)
    is_planned = air.by_rates & (plant.min_outdoor_air_kg_s > 0)[site.boxes.handler, None]
    is_planned &= is_near(min_flow, required.min_flow_kg_s)
    if is_planned.any():
        zones = replace(zones, outdoor_air_kg_s=is_planned * air.outdoor_air_kg_s)
        handlers = replace(handlers, uncorrected_outdoor_air_kg_s=air.total_kg_s)
    if plant.controls_outdoor_air.any():
        range_kg_s = np.nan_to_num(plant.outdoor_air_range_kg_s).T[:, :, None]
        is_open = site.sum_by_handler(min_flow) > 0
        low, high = fill_nan(held_intake_kg_s + 0 * range_kg_s, is_open * range_kg_s)
        handlers = replace(handlers, intake_min_kg_s=low, intake_max_kg_s=high)
    return replace(problem, zone_series=zones, handler_series=handlers)


def _apply_meter_estimates(
    site: Site, tariff: Tariff, posted: ForecastSeries, grid: Grid, weather: Weather, state: State
) -> Tariff:
    """Add the estimated other load, unless it is posted, and the fans' peak weights."""
    if not posted.get(("other_load_kw", None)):
        load_kw = forecast_other_load_kw(site, state.load_errors, grid, weather.outdoor_temp_c)
        tariff = replace(tariff, other_load_kw=load_kw)
    if state.follows_run > 0:
        weights = compute_peak_weights(site, grid, state.overshoot.burst, state.follows_run)
        tariff = replace(tariff, peak_weight=weights)
    return tariff


def _get_prior_fan_state(site: Site, grid: Grid, plan: Plan | None) -> PriorFanState | None:
    if plan is None or plan.fans is None or plan.fan_switched_at_s is None:
        return None
    if plan.handler_ids != site.handler_ids or not plan.covers(grid.get_step_start(0)):
        return None
    served = plan.fans[:, : max(plan.get_step_index(grid.get_step_start(0)), 1)]
    on, switched_at_s = served > Fan.OFF, plan.fan_switched_at_s
    for step in range(1, on.shape[1]):
        step_s = plan.start.timestamp() + 60.0 * plan.step_minutes * step
        switched_at_s = np.where(on[:, step] == on[:, step - 1], switched_at_s, step_s)
    return PriorFanState(on[:, -1], served[:, -1] == Fan.EARLY, switched_at_s)


@cache_on_site
def _build_handlers(site: Site) -> Handlers:
    plant, flow = site.plant, site.boxes.max_flow_kg_s
    fan_kw_at_max_flow, fan_linear_share = get_fan_curve(plant)
    # With no preheat coil, the boxes heat the cold air of a higher intake.
    uses_reheat = plant.controls_outdoor_air & ~(plant.electric_preheat | plant.gas_preheat)
    gas_share = site.sum_by_handler(flow * site.boxes.burns_gas) / np.maximum(
        site.sum_by_handler(flow), 1e-9
    )
    return Handlers(
        max_flow_kg_s=plant.max_flow_kg_s,
        fan_kw_at_max_flow=fan_kw_at_max_flow,
        fan_linear_share=fan_linear_share,
        return_air_fraction=plant.return_air_fraction,
        min_outdoor_air_kg_s=plant.min_outdoor_air_kg_s,
        electric_per_preheat=np.where(uses_reheat, 1 - gas_share, plant.electric_preheat)
        * plant.electric_per_heat,
        gas_per_preheat=np.where(uses_reheat, gas_share, plant.gas_preheat) * plant.gas_per_heat,
    )


def _build_handler_series(
    site: Site, weather: Weather, warmest_c: Array, requirements: ZoneRequirements
) -> HandlerSeries:
    plant, outdoor_c = site.plant, weather.outdoor_temp_c
    in_use = site.sum_by_handler(requirements.min_flow_kg_s) > 0
    load_share = np.where(in_use, _OCCUPIED_LOAD_SHARE, _UNOCCUPIED_LOAD_SHARE)
    return HandlerSeries(
        supply_min_c=plant.supply_min_c[:, None],
        supply_max_c=warmest_c,
        cooling_cop=compute_part_load_cop(plant, outdoor_c, load_share),
        max_cooling_kw=np.reshape(plant.cooling_max_kw, (-1, 1)),
        economizing=outdoor_c < plant.economizer_below_c[:, None],
    )


def _build_zones(site: Site, state: State, discomfort_price: Array) -> Zones:
    thermal, boxes = site.thermal, site.boxes
    return Zones(
        handler=boxes.handler,
        air_capacity_kj_k=thermal.air_capacity_kj_k,
        mass_capacity_kj_k=thermal.mass_capacity_kj_k,
        outdoor_conductance_kw_k=thermal.loss_conductance_kw_k,
        mass_conductance_kw_k=thermal.mass_conductance_kw_k,
        max_flow_kg_s=boxes.max_flow_kg_s,
        reheat_max_kw=boxes.reheat_max_kw,
        max_discharge_temp_c=boxes.max_discharge_temp_c,
        electric_per_reheat=~boxes.burns_gas * site.plant.electric_per_heat[boxes.handler],
        gas_per_reheat=boxes.burns_gas * site.plant.gas_per_heat[boxes.handler],
        discomfort_price_per_kh=discomfort_price,
        start_temp_c=state.temp_c,
        start_mass_temp_c=state.mass_temp_c,
    )


def _build_zone_series(
    site: Site,
    posted: ForecastSeries,
    grid: Grid,
    weather: Weather,
    state: State,
    indoors: IndoorAir,
    now: datetime,
) -> tuple[ZoneSeries, ZoneRequirements, list[str]]:
    people, warnings = forecast_occupancy(site, posted, grid)
    present = np.maximum(people, state.get_people(now)[:, None] * find_near_term_steps(grid))
    requirements = compute_zone_requirements(site, posted, grid, present, indoors)
    # A motion flag gives no head count, so the estimator's loads are relative to the forecast.
    is_flagged = np.isnan(indoors.occupancy) & ~np.isnan(indoors.occupied)
    people = np.where(np.reshape(is_flagged, (-1, 1)), people, present)
    exposure = build_exposure(site, posted, grid, weather, people)
    gain_kw, mass_gain_kw = compute_gains_kw(site.thermal, exposure)
    if site.is_practical and site.thermal.profiles is not None:
        gain_kw = _delay_internal_gains(site, posted, grid, exposure, gain_kw)
    gain_kw += forecast_load_kw(
        state.kalman_estimate.mean, grid.starts_s + grid.step_s - now.timestamp()
    )
    series = ZoneSeries(
        gain_kw=gain_kw,
        mass_gain_kw=mass_gain_kw,
        min_flow_kg_s=requirements.min_flow_kg_s,
        comfort_min_c=requirements.comfort_min_c,
        comfort_max_c=requirements.comfort_max_c,
    )
    return series, requirements, warnings + requirements.warnings


def _delay_internal_gains(
    site: Site, posted: ForecastSeries, grid: Grid, exposure: GainInputs, gain_kw: Array
) -> Array:
    """Blend in the step before's internal gains, since a change first warms the furnishings.

    A plan that counted on an immediate rise would overshoot its peak as people arrive.
    """
    before = Grid(grid.start_s - grid.step_s, grid.step_s, 1)
    lagged = replace(
        exposure,
        people=np.column_stack(
            [forecast_occupancy(site, posted, before)[0], exposure.people[:, :-1]]
        ),
        week_hour=np.append(compute_week_hours(site, before), exposure.week_hour[:-1]),
    )
    lag = _GAIN_TIME_CONSTANT_S / grid.step_s
    share = lag * (1 - np.exp(-1 / lag))
    return np.asarray(
        gain_kw + share * np.minimum(compute_gains_kw(site.thermal, lagged)[0] - gain_kw, 0)
    )


def _build_previous(site: Site, grid: Grid, plan: Plan | None) -> Previous | None:
    """Return the rest of `plan`, or None if its steps, zones or air handlers do not match."""
    if (
        plan is None
        or 60 * plan.step_minutes != grid.step_s
        or not plan.covers(grid.get_step_start(0))
    ):
        return None
    first = plan.get_step_index(grid.get_step_start(0))
    remaining = slice(first, first + grid.steps)
    flow = reindex_rows(plan.flow_kg_s[:, remaining], plan.zone_ids, site.zone_ids)
    supply_c = reindex_rows(plan.supply_temp_c[:, remaining], plan.handler_ids, site.handler_ids)
    if np.isnan(flow).any() or np.isnan(supply_c).any():
        return None
    return Previous(flow_kg_s=flow, supply_temp_c=supply_c)


def _trim_to_horizon(posted: ForecastSeries, grid: Grid) -> ForecastSeries:
    """Trim the building-level series to `grid`, so that past values cause no warnings."""
    return {
        key: series.select_span(grid.start_s, grid.end_s) if key[1] is None else series
        for key, series in posted.items()
    }
