"""`Site`: a building document as arrays, with every default filled in."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property, wraps
from typing import Any, NamedTuple, cast
from zoneinfo import ZoneInfo

import numpy as np

from building_models.arrays import Array, Indices, Mask, fill_nan, freeze_array
from building_models.documents import Building, defaults
from building_models.site.envelope import Envelope, build_envelope
from building_models.site.records import (
    HandlerRecords,
    ZoneRecords,
    build_handler_records,
    build_zone_records,
)
from building_models.site.zones import (
    Boxes,
    ThermalParameters,
    ZoneUsage,
    build_boxes,
    build_thermal_parameters,
    build_zone_usage,
    extract_column,
)


@dataclass(frozen=True, kw_only=True)
class Plant:
    """Air handler parameters, each shaped (handlers,), or (handlers, 2) for a range."""

    max_flow_kg_s: Array
    min_flow_kg_s: Array  # while the fan runs
    design_supply_c: Array
    supply_min_c: Array
    supply_max_c: Array
    humidity_lockout_above_c: Array
    dry_dew_point_c: Array
    return_air_fraction: Array
    min_outdoor_air_kg_s: Array  # 0 where the return fraction applies
    outdoor_fraction: Array  # the minimum share of outdoor air, which is at the maximum airflow
    has_default_intake: Mask  # neither given nor measured
    economizer_below_c: Array  # minus infinity with no economizer
    cooling_cop: Array
    cooling_cop_drop_per_k: Array
    cooling_no_load_share: Array  # the part of the design cooling power that is drawn at any load
    # The power per kW of latent load, relative to sensible. Humid air warms the evaporator.
    latent_weight: Array
    cooling_max_kw: Array  # the limit of `compute_coil_kw`; infinite unless the logs show a limit
    fan_kw_at_max_flow: Array
    fan_linear_share: Array  # the part of the fan's pressure rise that is the duct static pressure
    fan_no_load_share: Array  # the part of `fan_kw_at_max_flow` that is drawn at any airflow
    fan_reference_pa: Array  # the duct pressure at which those three apply; NaN unless it is logged
    electric_per_heat: Array  # these two: for its preheat and its boxes' reheat
    gas_per_heat: Array
    electric_preheat: Mask
    gas_preheat: Mask
    outdoor_air_range_kg_s: Array  # these two: NaN where the BMS accepts no such setpoint
    duct_pressure_range_pa: Array

    @cached_property
    def controls_outdoor_air(self) -> Mask:
        return freeze_array(~np.isnan(self.outdoor_air_range_kg_s[:, 0]))

    def apply_fitted_values(self, values: Mapping[str, Array]) -> Plant:
        """Return the plant with `Fit.handlers`. A measured intake replaces only the default."""
        columns = dict(values)
        if (measured := columns.pop("measured_intake_kg_s", None)) is not None:
            applies = self.has_default_intake & ~np.isnan(measured)
            columns |= {
                "min_outdoor_air_kg_s": np.where(applies, measured, np.nan),
                "outdoor_fraction": np.where(applies, measured / self.max_flow_kg_s, np.nan),
            }
        filled = {name: fill_nan(column, getattr(self, name)) for name, column in columns.items()}
        plant = replace(self, **filled)  # type: ignore[arg-type]
        is_default = self.has_default_intake & (plant.min_outdoor_air_kg_s == 0)
        return replace(plant, has_default_intake=is_default)

    @property
    def controls_duct_pressure(self) -> Mask:
        return ~np.isnan(self.duct_pressure_range_pa[:, 0])


@dataclass(frozen=True, kw_only=True)
class Walls:
    first_zone: Indices
    second_zone: Indices
    conductance_kw_k: Array

    def sum_over_neighbours(self, values: Array) -> Array:
        """For each zone, the sum over its walls of conductance times the neighbour's value."""
        first, second, zones = self.first_zone, self.second_zone, len(values)
        to_first = np.bincount(first, self.conductance_kw_k * values[second], zones)
        to_second = np.bincount(second, self.conductance_kw_k * values[first], zones)
        return np.add(to_first, to_second, dtype=np.float64)


class MeterModel(NamedTuple):
    """metered kW = `hvac_ratio` * modelled HVAC kW + other load."""

    hvac_ratio: float = 1.0  # above 1 if the meter also serves HVAC that the document lacks
    other_load: Array | None = None  # shaped as `CalibratedParameters.other_load`


@dataclass(frozen=True, kw_only=True)
class CalibratedParameters:
    """Calibration results for sensors, occupancy and other load. Defaults are uncalibrated.

    The first six have one value or row per zone.
    """

    discharge_offset_k: Array | float = 0.0  # what the sensor reads above the supply air, unheated
    # Reheat is this share of the coil's rating, times the valve's opening to this power.
    valve_scale: Array | float = 1.0
    valve_exponent: Array | float = 1.0
    poor_fit: Array | float = 0.0  # 1 for a zone whose fit is poor, or that has none
    people_by_hour: Array | None = None  # by hour of the week; NaN with no occupancy sensor
    presence_by_hour: Array | None = None  # the probability of anyone; NaN where it is not learned
    # (3, hours of the week): the rest of the site's load in kW, and its rise for each kelvin of
    # hot weather and of cold.
    other_load: Array | None = None
    fan_off_flow_kg_s: Array | float = 0.0  # by zone: the airflow reading while the fan is off
    # (zones, HEAT_SUPPLY_KNOTS_C): a valve's relative heat output by outdoor temperature, which
    # follows the hot water reset and the boiler's summer shutdown.
    heat_supply: Array | None = None
    season_estimates: Array | None = None  # see calibration.parameters.select_other_seasons
    meters: Mapping[str, MeterModel] = field(default_factory=dict)  # by reading field
    boiler_max_kw: float = np.inf  # the highest sum of `Loads.gas_heat_kw`, if the logs show it


@dataclass(frozen=True, kw_only=True, eq=False)
class Site:
    """An immutable building model. Arrays follow the order of `zone_ids` and `handler_ids`."""

    building: Building
    timezone: ZoneInfo
    step: timedelta
    zone_ids: tuple[str, ...]
    handler_ids: tuple[str, ...]
    zone_index: dict[str, int]
    handler_index: dict[str, int]
    thermal: ThermalParameters
    boxes: Boxes
    use: ZoneUsage
    walls: Walls
    plant: Plant
    learned: CalibratedParameters = CalibratedParameters()

    @property
    def is_practical(self) -> bool:
        return self.building.plan_style == "practical"

    @cached_property
    def follows_occupancy(self) -> Mask:
        """The zones whose standby band or air handler's intake depends on who is present."""
        return freeze_array(
            self.use.has_standby | self.plant.controls_outdoor_air[self.boxes.handler]
        )

    @cached_property
    def envelope(self) -> Envelope:
        return build_envelope(self.building)

    @cached_property
    def records(self) -> tuple[ZoneRecords, HandlerRecords]:
        return build_zone_records(self), build_handler_records(self)

    @cached_property
    def wall_conductance_kw_k(self) -> Array:
        """From each zone to all of its neighbours."""
        return self.walls.sum_over_neighbours(np.ones(len(self.zone_ids)))

    def compute_handler_max(self, per_zone: Array) -> Array:
        """Return the maximum of 0 and (zones, ...) over each air handler's zones, ignoring NaN."""
        highest = np.zeros((len(self.handler_ids), *per_zone.shape[1:]))
        np.fmax.at(highest, self.boxes.handler, per_zone)
        return highest

    def sum_by_handler(self, per_zone: Array | Mask) -> Array:
        """Sum (zones, ...) over each air handler's zones, giving (handlers, ...)."""
        handlers, width = len(self.handler_ids), per_zone.size // len(per_zone)
        cells = self._usual_cells.get(width)
        cells = self._number_cells(width) if cells is None else cells
        totals = np.bincount(cells, per_zone.ravel(), handlers * width)
        return totals.astype(np.float64, copy=False).reshape(handlers, *per_zone.shape[1:])

    @cached_property
    def derived(self) -> dict[Hashable, Any]:
        """The results of `cache_on_site` functions."""
        return {}

    @cached_property
    def _usual_cells(self) -> dict[int, Indices]:
        return {width: self._number_cells(width) for width in (1, self.building.steps)}

    def _number_cells(self, width: int) -> Indices:
        """Return the index in a flat (handlers, width) of each cell of (zones, width)."""
        return (self.boxes.handler[:, None] * width + np.arange(width)).ravel()


def cache_on_site[Function: Callable[..., Any]](function: Function) -> Function:
    """Keep `function(site, *names)` with the site. That is immutable, so no result is ever stale.

    Callers share the result, and must not modify it.
    """
    name = f"{function.__module__}.{function.__name__}"

    @wraps(function)
    def get_result(site: Site, *names: str) -> Any:
        if (key := (name, *names)) not in site.derived:
            site.derived[key] = function(site, *names)
        return site.derived[key]

    return cast(Function, get_result)


def resolve(building: Building) -> Site:
    """Return a validated `building` as arrays in SI units, with every default filled in."""
    zone_index = {zone.id: index for index, zone in enumerate(building.zones)}
    handler_index = {handler.id: index for index, handler in enumerate(building.air_handlers)}
    area_m2 = extract_column(building.zones, "area_m2")
    return Site(
        building=building,
        timezone=ZoneInfo(building.timezone),
        step=timedelta(minutes=building.step_minutes),
        zone_ids=tuple(zone_index),
        handler_ids=tuple(handler_index),
        zone_index=zone_index,
        handler_index=handler_index,
        thermal=build_thermal_parameters(building, area_m2),
        boxes=build_boxes(building, area_m2),
        use=build_zone_usage(building, area_m2),
        walls=_build_walls(building, zone_index, area_m2),
        plant=_build_plant(building),
    )


def _build_walls(building: Building, zone_index: dict[str, int], area_m2: Array) -> Walls:
    first, second = (
        np.array([zone_index[wall.zones[side]] for wall in building.walls], np.int64)
        for side in (0, 1)
    )
    side_m = np.sqrt(np.minimum(area_m2[first], area_m2[second]))
    default = defaults.WALL_CONDUCTANCE_KW_K_M * side_m
    conductance = extract_column(building.walls, "conductance_kw_k", default)
    return Walls(first_zone=first, second_zone=second, conductance_kw_k=conductance)


def _build_plant(building: Building) -> Plant:
    handlers = building.air_handlers
    max_flow = extract_column(handlers, "max_flow_kg_s")
    low_c, high_c = np.array([handler.supply_limits_c for handler in handlers], np.float64).T
    return_fraction = extract_column(handlers, "return_air_fraction", defaults.RETURN_AIR_FRACTION)
    intake_range, pressure_range = (
        np.array([getattr(handler, name) or (np.nan, np.nan) for handler in handlers], np.float64)
        for name in ("outdoor_air_range_kg_s", "duct_pressure_range_pa")
    )
    outdoor_air = extract_column(
        handlers, "min_outdoor_air_kg_s", np.nan_to_num(intake_range[:, 1])
    )
    return Plant(
        max_flow_kg_s=max_flow,
        min_flow_kg_s=extract_column(handlers, "min_flow_kg_s"),
        design_supply_c=extract_column(handlers, "supply_temp_c", low_c),
        supply_min_c=low_c,
        supply_max_c=high_c,
        humidity_lockout_above_c=extract_column(handlers, "humidity_lockout_above_c"),
        dry_dew_point_c=extract_column(handlers, "dry_dew_point_c"),
        return_air_fraction=return_fraction,
        min_outdoor_air_kg_s=outdoor_air,
        outdoor_fraction=np.where(outdoor_air > 0, outdoor_air / max_flow, 1 - return_fraction),
        has_default_intake=(outdoor_air == 0)
        & np.isnan(extract_column(handlers, "return_air_fraction")),
        economizer_below_c=extract_column(handlers, "economizer_below_c", -np.inf),
        cooling_cop=extract_column(handlers, "cooling_cop"),
        cooling_cop_drop_per_k=extract_column(handlers, "cooling_cop_drop_per_k"),
        fan_kw_at_max_flow=extract_column(
            handlers, "fan_kw_at_max_flow", defaults.FAN_KW_PER_KG_S * max_flow
        ),
        cooling_max_kw=np.full(len(handlers), np.inf),
        fan_reference_pa=np.full(len(handlers), np.nan),
        fan_linear_share=np.zeros(len(handlers)),
        fan_no_load_share=np.zeros(len(handlers)),
        cooling_no_load_share=np.zeros(len(handlers)),
        latent_weight=np.ones(len(handlers)),
        electric_per_heat=np.ones(len(handlers)),
        gas_per_heat=np.full(len(handlers), 1 / building.gas_efficiency),
        electric_preheat=np.array([handler.preheat == "electric" for handler in handlers]),
        gas_preheat=np.array([handler.preheat == "gas" for handler in handlers]),
        outdoor_air_range_kg_s=intake_range,
        duct_pressure_range_pa=pressure_range,
    )
