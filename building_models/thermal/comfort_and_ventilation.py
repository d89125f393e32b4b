"""Each step's comfort bands, minimum airflows, heat gain inputs and supply air limits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from building_models.arrays import (
    Array,
    Column,
    Mask,
    MaskTable,
    OutputMask,
    OutputMasks,
    OutputTables,
    Table,
    clip_array,
    fill_nan,
)
from building_models.compiled import checked_kernel, exact_formula, round_to_scale
from building_models.forecasts.filling import (
    Weather,
    get_occupancy_forecast,
    resample_zone_series,
)
from building_models.forecasts.posted import ForecastSeries
from building_models.messages import Message, describe_cells, describe_parts
from building_models.site.envelope import TEMP_TOLERANCE_K, clip_band, enforce_band_limits
from building_models.site.records import HandlerRecords, ZoneRecords
from building_models.site.site import Site, cache_on_site
from building_models.thermal import ventilation
from building_models.thermal.heat_balance import GainInputs, compute_sun_knots, compute_week_hours
from building_models.thermal.hvac_power import compute_dew_point_c
from building_models.thermal.presence import (
    SENSOR_HOLD_S,
    IndoorAir,
    estimate_presence,
    find_near_term_steps,
)
from building_models.thermal.ventilation import VentilationDemand, compute_co2_airflow_kg_s
from building_models.times import Grid
from solver.compiled import larger, smaller

# ASHRAE 55's limits on temperature drifts and ramps, by hours. Real loops overshoot a little.
DRIFT_LIMITS_K = {0.0: 0.0, 0.25: 1.1, 0.5: 1.7, 1.0: 2.2, 2.0: 2.8, 4.0: 3.3}
_DRIFT_MARGIN = 0.9
_SUPPLY_RATE_K_H, _MAX_SUPPLY_CHANGE_K = 4.0, 2.0
_HUMIDITY_BAND = 5.0  # points below the limit, at which the supply air starts to be cooled


@dataclass(frozen=True, kw_only=True)
class ZoneRequirements:
    """Shaped (zones, steps)."""

    comfort_min_c: Array
    comfort_max_c: Array
    min_flow_kg_s: Array
    list_warnings: Callable[[], list[str]] = list  # Polls and the estimator need none.
    occupied: Mask | None = None
    air: VentilationDemand | None = None  # what the minimum airflows come from
    people: Array | None = None  # the expected head count
    standby: Mask | None = None

    @property
    def warnings(self) -> list[str]:
        return self.list_warnings()


def compute_zone_requirements(
    site: Site, posted: ForecastSeries, grid: Grid, people: Array, indoors: IndoorAir | None = None
) -> ZoneRequirements:
    """Posted series override occupancy. If a limit changes within a step, the stricter applies.

    The minimum airflows are for boxes that neither heat nor cool; see `update_min_airflows`.
    """
    presence = estimate_presence(site, posted, grid, people, indoors)
    shape, records = presence.occupied.shape, site.records
    lows, highs, minimums = (
        resample_zone_series(site, posted, name, grid)
        for name in ("comfort_min_c", "comfort_max_c", "min_flow_kg_s")
    )
    band_c, masks = np.empty((2, *shape)), np.empty((4, *shape), np.bool_)
    _compute_comfort_band(
        *(band_c, masks, records[0], presence.occupied, presence.standby_share),
        get_occupancy_forecast(site, posted, grid).is_scheduled,
        *(lows.compute_max(-np.inf), lows.covered, highs.compute_min(np.inf), highs.covered),
    )
    is_clamped, is_crossed, standby, by_rates = masks
    flows, totals = np.empty((2, *shape)), np.zeros((2, len(site.handler_ids), grid.steps))
    for_co2 = compute_co2_airflow_kg_s(site, indoors.co2_ppm) if indoors else np.zeros(shape[0])
    _compute_ventilation_demand(
        *(flows, totals, by_rates, *records, *presence),
        *(minimums.compute_max(-np.inf), minimums.covered, for_co2, float(grid.step_s)),
    )
    air = VentilationDemand(flows[0], flows[1], by_rates, totals[0])
    required_flow = ventilation.compute_min_airflow_kg_s(site, air, 0.0, heating=False)

    def list_warnings() -> list[str]:
        warnings = list_unsafe_band_warnings(site) + [
            Message(code, where=describe_cells("zone", site.zone_ids, grid, mask))
            for code, mask in (("posted_band_clamped", is_clamped), ("band_crossed", is_crossed))
            if mask.any()
        ]
        warnings += ventilation.list_shortfall_warnings(site, grid, air, required_flow)
        return warnings + ventilation.list_no_ventilation_warnings(
            site, grid, presence.expected > 0, minimums.covered, required_flow
        )

    return ZoneRequirements(
        comfort_min_c=band_c[0],
        comfort_max_c=band_c[1],
        min_flow_kg_s=ventilation.limit_to_capacity_kg_s(site, required_flow),
        list_warnings=list_warnings,
        occupied=presence.occupied,
        air=air,
        people=presence.expected,
        standby=standby,
    )


@checked_kernel
def _compute_comfort_band(band_c: OutputTables, masks: OutputMasks, zones: ZoneRecords,
                          occupied: MaskTable, standby_share: Table, is_scheduled: MaskTable,
                          posted_low_c: Table, has_low: MaskTable, posted_high_c: Table,
                          has_high: MaskTable) -> None:  # fmt: skip
    """Fill `band_c`, and mask where it was clamped, where it crossed, and standby.

    A posted limit is infinite where no part of the step has one. `has_low` is for the whole step.
    """
    for z in range(len(zones)):
        zone = zones[z]
        # ASHRAE 62.1 has no rate per person where people only pass through, as in a corridor.
        # Outside its schedule, such a zone is ventilated for them but keeps its unoccupied band.
        is_passage = zone.outdoor_air_per_person_kg_s == 0 and zone.outdoor_air_for_area_kg_s > 0
        is_passage &= zone.has_standby & zone.has_own_schedule
        for t in range(occupied.shape[1]):
            low_c, high_c, share = zone.occupied_min_c, zone.occupied_max_c, standby_share[z, t]
            if not occupied[z, t] or (is_passage and not is_scheduled[z, t]):
                low_c = _compute_vacant_c(low_c, zone.standby_min_c, zone.unoccupied_min_c, share)
                high_c = _compute_vacant_c(high_c, zone.standby_max_c, zone.unoccupied_max_c, share)
            low_c = posted_low_c[z, t] if has_low[z, t] else larger(posted_low_c[z, t], low_c)
            high_c = posted_high_c[z, t] if has_high[z, t] else smaller(posted_high_c[z, t], high_c)
            heating_c, cooling_c = clip_band(zone, low_c, high_c)
            beyond_k = larger(abs(heating_c - low_c), abs(cooling_c - high_c))
            # If only one limit is posted, the other moves to keep the deadband.
            if posted_low_c[z, t] == -math.inf:
                heating_c = smaller(heating_c, cooling_c - zone.deadband_k)
            if posted_high_c[z, t] == math.inf:
                cooling_c = larger(cooling_c, heating_c + zone.deadband_k)
            masks[0, z, t], masks[1, z, t] = beyond_k > TEMP_TOLERANCE_K, heating_c > cooling_c
            masks[2, z, t] = not math.isnan(share)
            band_c[0, z, t], band_c[1, z, t] = enforce_band_limits(zone, heating_c, cooling_c)


@exact_formula
def _compute_vacant_c(occupied_c: float, standby_c: float, empty_c: float, share: float) -> float:
    vacant_c = empty_c if math.isnan(share) else occupied_c + share * (standby_c - occupied_c)
    return round_to_scale(vacant_c, 1e6)


@checked_kernel
def _compute_ventilation_demand(flows: OutputTables, totals: OutputTables, by_rates: OutputMask,
                                zones: ZoneRecords, handlers: HandlerRecords, expected: Table,
                                upper: Table, standby_share: Table, occupied: MaskTable,
                                posted_flow: Table, is_posted: MaskTable, for_co2: Column,
                                step_s: float) -> None:  # fmt: skip
    """Fill the tables of `VentilationDemand`. `totals` starts at 0, and its second is scratch.

    Where zoneflow sets the intake, each zone's need has a margin for forecast error. Those errors
    are independent, so their sum needs only the root sum of squares of the margins. This is the
    standard's occupant diversity.
    """
    for z in range(len(zones)):
        zone, h = zones[z], zones[z].handler
        # A box's scheduled minimum assumes the design intake, so a lower intake needs the rates.
        uses_rates = handlers[h].controls_outdoor_air or not zone.uses_box_minimum
        per_person, for_area = zone.outdoor_air_per_person_kg_s, zone.outdoor_air_for_area_kg_s
        for t in range(occupied.shape[1]):
            floor = need = upper_need = 0.0
            is_ventilated = occupied[z, t]
            is_ventilated |= zone.ventilates_in_standby and not math.isnan(standby_share[z, t])
            if is_ventilated:
                floor, need = zone.min_flow_kg_s, per_person * expected[z, t] + for_area
                upper_need = per_person * upper[z, t] + for_area
            floor = posted_flow[z, t] if is_posted[z, t] else larger(posted_flow[z, t], floor)
            flows[0, z, t] = larger(floor, for_co2[z]) if t * step_s < SENSOR_HOLD_S else floor
            flows[1, z, t] = upper_need
            by_rates[z, t] = is_ventilated & uses_rates & (not is_posted[z, t])
            totals[0, h, t] += need
            totals[1, h, t] += (upper_need - need) * (upper_need - need)
    for h in range(len(handlers)):
        for t in range(occupied.shape[1]):
            totals[0, h, t] += math.sqrt(totals[1, h, t])


def update_min_airflows(
    site: Site,
    requirements: ZoneRequirements,
    flow_kg_s: Array | float,
    heating: Mask | bool,
    intake_kg_s: Array | float = np.nan,
) -> ZoneRequirements:
    """Recompute the minimum airflows for the planned `flow_kg_s`, `heating` and `intake_kg_s`."""
    if (air := requirements.air) is None or not air.by_rates.any():
        return requirements
    required_flow = ventilation.compute_min_airflow_kg_s(site, air, flow_kg_s, heating, intake_kg_s)
    return replace(
        requirements, min_flow_kg_s=ventilation.limit_to_capacity_kg_s(site, required_flow)
    )


def widen_vacant_bands(
    site: Site, requirements: ZoneRequirements, vacant: Mask
) -> ZoneRequirements:
    """Allow the standby band where `vacant`, to judge temperatures that polls have let drift."""
    low_c, high_c = np.where(vacant, site.use.standby_c.T[:, :, None], np.nan)
    return replace(
        requirements,
        comfort_min_c=np.fmin(requirements.comfort_min_c, low_c),
        comfort_max_c=np.fmax(requirements.comfort_max_c, high_c),
    )


def clamp_comfort_band(site: Site, requirements: ZoneRequirements) -> ZoneRequirements:
    low_c, high_c = site.envelope.enforce_limits(
        requirements.comfort_min_c, requirements.comfort_max_c
    )
    return replace(requirements, comfort_min_c=low_c, comfort_max_c=high_c)


def list_unsafe_band_warnings(site: Site) -> list[str]:
    if not np.any(unsafe := site.use.has_unsafe_band):
        return []
    zones = describe_parts("zone", site.zone_ids, np.asarray(unsafe))
    return [Message("band_clamped", zones=zones)]


def compute_band_deviation_k(temp_c: Array, low_c: Array, high_c: Array) -> Array:
    """Return the distance outside the band: positive above, negative below, NaN for NaN."""
    gap_k: Array = temp_c - clip_array(temp_c, low_c, high_c)
    return gap_k


@cache
def compute_drift_limit_k(hours: float) -> float:
    """Return the maximum planned temperature change of an occupied zone over `hours`."""
    return _DRIFT_MARGIN * float(
        np.interp(hours, list(DRIFT_LIMITS_K), list(DRIFT_LIMITS_K.values()))
    )


def build_exposure(
    site: Site, posted: ForecastSeries, grid: Grid, weather: Weather, people: Array
) -> GainInputs:
    """Return the heat gain inputs. Calibrated occupancy replaces the schedule's, unless posted."""
    week_hour = compute_week_hours(site, grid)
    if (learned := site.learned.people_by_hour) is not None:
        is_posted = get_occupancy_forecast(site, posted, grid).is_posted
        people = np.where(is_posted, people, fill_nan(learned[:, week_hour], people))
    return GainInputs(
        outdoor_temp_c=weather.outdoor_temp_c,
        solar_w_m2=weather.solar_w_m2,
        people=people,
        extra_kw=resample_zone_series(site, posted, "extra_gain_kw", grid).compute_mean(0.0),
        week_hour=week_hour,
        sun_knots=compute_sun_knots(grid),
    )


def get_max_supply_change_k(step_h: float) -> float:
    """The most that a practical plan moves a supply air setpoint from one step to the next."""
    return min(_SUPPLY_RATE_K_H * step_h, _MAX_SUPPLY_CHANGE_K)


def find_humidity_lockout(site: Site, weather: Weather, margin_k: float = 0.0) -> Mask:
    """(handlers, steps): where supply air must be coldest, with thresholds `margin_k` lower."""
    outdoor_c, dew_c = weather.outdoor_temp_c + margin_k, weather.dew_point_c + margin_k
    is_dry = dew_c <= site.plant.dry_dew_point_c[:, None]
    is_warm = outdoor_c > site.plant.humidity_lockout_above_c[:, None]
    # Mild air can be humid too, and only a cold coil dries it.
    return np.asarray(is_warm & ~is_dry | (dew_c > _compute_max_room_dew_c(site)))


@cache_on_site
def _compute_max_room_dew_c(site: Site) -> float:
    use = site.use
    return float(compute_dew_point_c(use.occupied_c[:, 0], use.max_humidity_percent).min())


@cache_on_site
def _compute_return_air_c(site: Site) -> Array:
    flow = site.boxes.max_flow_kg_s
    served = np.maximum(site.sum_by_handler(flow), 1e-9)
    return (site.sum_by_handler(flow * site.use.occupied_c[:, 0]) / served)[:, None]


def compute_max_supply_c(site: Site, weather: Weather, locked: Mask | None = None) -> Array:
    """The upper limit on each air handler's supply air, shaped (handlers, steps).

    `locked` defaults to the humidity lockout without hysteresis.
    """
    plant, outdoor_c = site.plant, weather.outdoor_temp_c
    coldest_c, warmest_c = plant.supply_min_c[:, None], plant.supply_max_c[:, None]
    if locked is None:
        locked = find_humidity_lockout(site, weather)

    # With no preheat coil, nothing can warm the air beyond the mix of outdoor and return air.
    return_c = _compute_return_air_c(site)
    mixed_c = return_c + plant.outdoor_fraction[:, None] * (outdoor_c - return_c)
    has_coil = (plant.electric_preheat | plant.gas_preheat)[:, None]
    reachable_c = np.where(has_coil, warmest_c, clip_array(mixed_c, coldest_c, warmest_c))
    return np.where(locked, coldest_c, reachable_c)


def compute_dehumidifying_supply_c(site: Site, grid: Grid, indoors: IndoorAir) -> Array:
    """Return a (handlers, steps) upper limit, which falls as the most humid zone nears its own."""
    over = (indoors.humidity_percent - site.use.max_humidity_percent) / _HUMIDITY_BAND + 1
    share = np.minimum(site.compute_handler_max(over), 1)[:, None] * find_near_term_steps(grid)
    coldest_c, warmest_c = site.plant.supply_min_c[:, None], site.plant.supply_max_c[:, None]
    return np.asarray(coldest_c + (1 - share) * (warmest_c - coldest_c))
