"""Zone parameters as arrays, with every default filled in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from building_models.arrays import Array, Indices, Mask, fill_nan, freeze_array
from building_models.documents import Building, defaults
from building_models.documents.building import resolve_zone_setting
from building_models.documents.operation import OccupiedPeriod
from building_models.site.calendar import OFFICE_HOURS
from building_models.site.envelope import build_envelope
from building_models.stored_keys import store_as

AIR_KG_PER_L = 1.2e-3


def extract_column(parts: Sequence[object], field: str, default: Array | float = np.nan) -> Array:
    """Return `field` of each of `parts`, with `default` where the part or the field is None."""
    return fill_nan(np.array([getattr(part, field, None) for part in parts], np.float64), default)


@store_as(
    "weekly_gain_kw sun_shape inside_mass_fraction outdoor_mass_fraction idle_leak_kw_k "
    "idle_share idle_duty coil_flow_kg_s ground_conductance_kw_k"
)
@dataclass(frozen=True, kw_only=True)
class FittedProfiles:
    """Zone parameters that only calibration provides. Hours of the week start on Monday."""

    weekly_gain_kw: Array  # (zones, hours of the week), beyond the base gain
    sun_shape: Array  # (zones, times of day): multiples of the aperture, by the windows' facing
    inside_mass_fraction: Array  # share of the gains from people and equipment that is radiant
    outdoor_mass_fraction: Array  # share of the weather's effect that passes through the mass
    idle_leak_kw_k: Array  # infiltration that the supply air's pressure otherwise keeps out
    idle_share: Array  # (zones, hours of the week): 1 where the fan keeps no steady schedule
    idle_duty: Array  # the most of such an hour for which it runs, when zones call for it
    coil_flow_kg_s: Array  # air for a coil that was never seen to heat without any
    ground_conductance_kw_k: Array  # to whatever keeps a steady temperature, such as unlogged rooms


@store_as(
    "air_capacity_kj_k mass_capacity_kj_k outdoor_conductance_kw_k mass_conductance_kw_k "
    "solar_aperture_m2 solar_mass_fraction base_gain_kw gain_per_person_kw profiles"
)
@dataclass(frozen=True, kw_only=True)
class ThermalParameters:
    """How each zone stores, loses and gains heat. A one-state zone has no mass conductance."""

    air_capacity_kj_k: Array
    mass_capacity_kj_k: Array
    outdoor_conductance_kw_k: Array
    mass_conductance_kw_k: Array
    solar_aperture_m2: Array
    solar_mass_fraction: Array
    base_gain_kw: Array
    gain_per_person_kw: Array
    profiles: FittedProfiles | None = None

    @property
    def loss_conductance_kw_k(self) -> Array:
        """To outdoors and the ground. The gains correct for the ground's steady temperature."""
        ground_kw_k = 0.0 if self.profiles is None else self.profiles.ground_conductance_kw_k
        return self.outdoor_conductance_kw_k + ground_kw_k


@dataclass(frozen=True, kw_only=True)
class Boxes:
    """Each zone's terminal box."""

    handler: Indices
    min_flow_kg_s: Array
    max_flow_kg_s: Array
    reheat_max_kw: Array
    max_discharge_temp_c: Array  # infinite for heat that needs no supply air
    burns_gas: Mask
    has_radiator: Mask  # Its heat bypasses the box's air.
    series_fan_kg_s: Array  # these two: the airflow of the box's own fan, or 0
    parallel_fan_kg_s: Array
    has_dead_coil: Mask | bool = False  # these two: see site/faults.py
    is_rogue: Mask | bool = False

    @property
    def heats_without_supply_air(self) -> Mask:
        return self.has_radiator | (self.series_fan_kg_s + self.parallel_fan_kg_s > 0)

    def add_radiators(self, zones: Mask) -> Boxes:
        discharge_limit_c = np.where(zones, np.inf, self.max_discharge_temp_c)
        return replace(
            self, has_radiator=self.has_radiator | zones, max_discharge_temp_c=discharge_limit_c
        )


@dataclass(frozen=True, kw_only=True)
class ZoneUsage:
    """Each zone's occupancy schedule, and its comfort and ventilation settings."""

    area_m2: Array
    design_occupancy: Array
    schedules: tuple[tuple[OccupiedPeriod, ...], ...]  # the distinct schedules
    schedule: Indices  # each zone's index in `schedules`
    has_own_schedule: Mask  # the document gives one, for the zone or the building
    occupied_c: Array  # these two: (zones, 2), low and high, within the safety envelope
    unoccupied_c: Array
    standby_c: Array  # (zones, 2), containing the occupied band; NaN with no standby
    discomfort_price_per_kh: Array  # NaN where it is to follow the prices
    outdoor_air_per_person_kg_s: Array
    outdoor_air_for_area_kg_s: Array
    uses_box_minimum: Mask | bool = False  # as its ventilation, in place of the two rates
    controllable_share: Array | float = 0.0  # of a box's maximum airflow: the least it can hold
    ventilates_in_standby: Mask | bool = False
    has_unsafe_band: Mask | bool = False  # the document gives one outside the safety envelope
    co2_limit_ppm: Array | float = defaults.CO2_LIMIT_PPM
    max_humidity_percent: Array | float = defaults.MAX_HUMIDITY_PERCENT

    @cached_property
    def has_standby(self) -> Mask:
        return freeze_array(~np.isnan(self.standby_c[:, 0]))


def build_thermal_parameters(building: Building, area_m2: Array) -> ThermalParameters:
    thermals = [zone.thermal for zone in building.zones]
    capacity = extract_column(
        thermals, "mass_capacity_kj_k", defaults.MASS_CAPACITY_KJ_K_M2 * area_m2
    )
    to_mass = extract_column(
        thermals, "mass_conductance_kw_k", defaults.MASS_CONDUCTANCE_KW_K_M2 * area_m2
    )
    has_mass = (capacity > 0) & (to_mass > 0)
    air_capacity = defaults.AIR_CAPACITY_KJ_K_M2 * area_m2
    to_outdoors = defaults.OUTDOOR_CONDUCTANCE_KW_K_M2 * area_m2
    aperture = defaults.SOLAR_APERTURE_SHARE * area_m2
    return ThermalParameters(
        air_capacity_kj_k=extract_column(thermals, "air_capacity_kj_k", air_capacity),
        mass_capacity_kj_k=capacity * has_mass,
        outdoor_conductance_kw_k=extract_column(thermals, "outdoor_conductance_kw_k", to_outdoors),
        mass_conductance_kw_k=to_mass * has_mass,
        solar_aperture_m2=extract_column(thermals, "solar_aperture_m2", aperture),
        solar_mass_fraction=extract_column(thermals, "solar_mass_fraction", 0.0) * has_mass,
        base_gain_kw=extract_column(thermals, "base_gain_kw", defaults.BASE_GAIN_KW_M2 * area_m2),
        gain_per_person_kw=extract_column(
            thermals, "gain_per_person_kw", defaults.GAIN_PER_PERSON_KW
        ),
    )


def build_boxes(building: Building, area_m2: Array) -> Boxes:
    zones = building.zones
    handler_index = {handler.id: index for index, handler in enumerate(building.air_handlers)}
    terminal = np.array([zone.terminal for zone in zones])
    is_series, is_parallel = terminal == "series_fan", terminal == "parallel_fan"
    max_flow = extract_column(zones, "max_flow_kg_s")
    default_fan_flow = np.where(is_series, 1.0, defaults.PARALLEL_FAN_FLOW_SHARE) * max_flow
    fan_flow = extract_column(zones, "box_fan_flow_kg_s", default_fan_flow)
    discharge_limit_c = extract_column(zones, "max_discharge_temp_c", np.inf)
    return Boxes(
        handler=np.array([handler_index[zone.air_handler] for zone in zones], np.int64),
        min_flow_kg_s=extract_column(zones, "min_flow_kg_s"),
        max_flow_kg_s=max_flow,
        reheat_max_kw=extract_column(zones, "reheat_max_kw", defaults.REHEAT_KW_M2 * area_m2),
        max_discharge_temp_c=np.where(terminal == "single_duct", discharge_limit_c, np.inf),
        burns_gas=np.array([zone.reheat == "gas" for zone in zones]),
        has_radiator=terminal == "radiator",
        series_fan_kg_s=is_series * fan_flow,
        parallel_fan_kg_s=is_parallel * fan_flow,
    )


def build_zone_usage(building: Building, area_m2: Array) -> ZoneUsage:
    def resolve_setting(group: str, field: str, default: object, dtype: type = np.float64) -> Array:
        return np.array(resolve_zone_setting(building, group, field, default), dtype)

    zone_schedules = [
        building.occupancy_schedule if zone.occupancy_schedule is None else zone.occupancy_schedule
        for zone in building.zones
    ]
    index_by_schedule: dict[tuple[OccupiedPeriod, ...] | None, int] = {}
    schedule = [
        index_by_schedule.setdefault(periods, len(index_by_schedule)) for periods in zone_schedules
    ]
    per_person = resolve_setting(
        "ventilation", "per_person_l_s", defaults.OUTDOOR_AIR_PER_PERSON_L_S
    )
    per_m2 = resolve_setting("ventilation", "per_m2_l_s", defaults.OUTDOOR_AIR_PER_M2_L_S)
    occupied_c = resolve_setting("comfort", "occupied_c", (np.nan, np.nan))
    unoccupied_c = resolve_setting("comfort", "unoccupied_c", (np.nan, np.nan))
    standby_c = resolve_setting("comfort", "standby_c", (np.nan, np.nan))
    envelope = build_envelope(building)
    unsafe = envelope.is_outside(*occupied_c.T) | envelope.is_outside(*unoccupied_c.T)
    unsafe |= envelope.is_outside(*standby_c.T)
    occupied_c = np.column_stack(
        envelope.enforce_limits(*fill_nan(occupied_c, np.array(defaults.OCCUPIED_C)).T)
    )
    # Left out, the unoccupied band is never the tighter of the two.
    low_c, high_c = defaults.UNOCCUPIED_C
    widest_c = [np.minimum(occupied_c[:, 0], low_c), np.maximum(occupied_c[:, 1], high_c)]
    unoccupied_c = fill_nan(unoccupied_c, np.column_stack(widest_c))
    # A zone may inherit a standby band that is tighter than its own occupied band.
    standby_c = np.column_stack(
        envelope.clip_setpoints(
            np.minimum(standby_c[:, 0], occupied_c[:, 0]),
            np.maximum(standby_c[:, 1], occupied_c[:, 1]),
        )
    )
    return ZoneUsage(
        area_m2=area_m2,
        design_occupancy=extract_column(
            building.zones, "design_occupancy", defaults.PEOPLE_PER_M2 * area_m2
        ),
        schedules=tuple(
            OFFICE_HOURS if periods is None else periods for periods in index_by_schedule
        ),
        schedule=np.array(schedule, np.int64),
        has_own_schedule=np.array([periods is not None for periods in zone_schedules]),
        occupied_c=occupied_c,
        unoccupied_c=np.column_stack(envelope.enforce_limits(*unoccupied_c.T)),
        standby_c=standby_c,
        has_unsafe_band=unsafe,
        discomfort_price_per_kh=resolve_setting("comfort", "discomfort_price_per_kh", np.nan),
        outdoor_air_per_person_kg_s=AIR_KG_PER_L * per_person,
        outdoor_air_for_area_kg_s=AIR_KG_PER_L * per_m2 * area_m2,
        uses_box_minimum=resolve_setting("ventilation", "method", "", object) == "box_minimums",
        controllable_share=resolve_setting("ventilation", "min_controllable_percent", 0) / 100,
        ventilates_in_standby=resolve_setting("ventilation", "in_standby", False) > 0,
        co2_limit_ppm=resolve_setting("ventilation", "co2_limit_ppm", defaults.CO2_LIMIT_PPM),
        max_humidity_percent=resolve_setting(
            "comfort", "max_humidity_percent", defaults.MAX_HUMIDITY_PERCENT
        ),
    )
