"""Suspends overrides that would keep a zone too hot, too cold or unventilated.

An excursion starts when a reading passes a zone's trip limit, and ends when one is back past its
reset limit. The gap between the two limits is the hysteresis. Without a reading to trip on, an
override that relies on one is suspended too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from building_models.arrays import Array, Mask
from building_models.control.overrides import Controls, Override
from building_models.messages import Message, describe_parts
from building_models.site.envelope import MAX_SAFE_TEMP_C
from building_models.site.site import Site
from building_models.thermal.ventilation import compute_co2_airflow_kg_s
from building_models.times import HOUR_S

HAZARDS = (
    "too hot",
    "too cold",
    "high in CO2",
    "insufficient for the people",
    "of unknown temperature",
)
_SIGNS = np.array([1.0, -1.0, 1.0])  # for the first three hazards: a higher signed value is worse
_TRIP_MARGIN_K = 0.5  # allows for a loop's overshoot at the envelope's limit
_RESET_K, _RESET_PPM = 2.0, 200.0
_MAX_AGE_AT_START_S = HOUR_S  # An older excursion does not affect a new override.


class MissingReadings(NamedTuple):
    people_without_co2: Array  # the measured count, or 0 where CO2 is measured
    has_lost_temp: Mask  # It had a valid temperature, and has no recent one.


class Suspension(NamedTuple):
    override: Override
    hazard: str  # one of HAZARDS
    zones: Mask  # the zones that have the hazard

    def format_message(self, site: Site) -> str:
        zones = describe_parts("zone", site.zone_ids, self.zones)
        return Message("override_suspended", id=self.override.id, hazard=self.hazard, zones=zones)


def track_excursions(
    site: Site, excursions: Array | None, times_s: Array, temp_c: Array, co2_ppm: Array
) -> Array | None:
    """Update `excursions` with readings, whose arrays are (times, zones) with NaN for no value.

    The result is shaped (zones, 3 hazards, 2): the worst signed value, and the last time past the
    trip limit. It is NaN where there is no excursion, and None if no zone has one.
    """
    heating_c, cooling_c, use = site.envelope.heating_c, site.envelope.cooling_c, site.use
    coldest_c = np.minimum(cooling_c[:, 0], use.unoccupied_c[:, 0])
    tripped = np.array(
        [
            temp_c > np.minimum(heating_c[:, 1] + _TRIP_MARGIN_K, MAX_SAFE_TEMP_C),
            temp_c < coldest_c - _TRIP_MARGIN_K,
            co2_ppm > use.co2_limit_ppm,
        ]
    ).T  # (zones, times, hazards)
    if excursions is None and not tripped.any():
        return None
    is_reset = np.array(
        [
            temp_c <= np.maximum(heating_c[:, 1] - _RESET_K, use.occupied_c[:, 1]),
            temp_c >= np.minimum(coldest_c + _RESET_K, use.occupied_c[:, 0]),
            co2_ppm <= use.co2_limit_ppm - _RESET_PPM,
        ]
    ).T
    is_reset_later = np.logical_or.accumulate((is_reset & ~tripped)[:, ::-1], axis=1)[:, ::-1]
    maxima = [
        np.fmax.reduce(np.where(tripped & ~is_reset_later, values, np.nan), axis=1)
        for values in (_SIGNS * np.array([temp_c, temp_c, co2_ppm]).T, times_s[:, None])
    ]
    updated = np.stack(maxima, axis=-1)
    if excursions is not None:
        updated = np.fmax(updated, np.where(is_reset_later[:, 0, :, None], np.nan, excursions))
    return None if np.isnan(updated).all() else updated


def suspend_overrides(
    site: Site, controls: Controls, excursions: Array | None, missing: MissingReadings
) -> tuple[Controls, list[Suspension]]:
    """Return `controls` without the overrides that conflict with a hazard, and those."""
    if excursions is None:
        excursions = np.full((len(site.zone_ids), len(_SIGNS), 2), np.nan)
    people, boxes, use = missing.people_without_co2, site.boxes, site.use
    need_kg_s = use.outdoor_air_per_person_kg_s * people + use.outdoor_air_for_area_kg_s
    # Capped at the zone's normal minimum, so that a suspension never lowers the airflow.
    needed_kg_s = np.minimum(
        np.where(people > 0, need_kg_s, 0.0),
        np.where(use.uses_box_minimum, boxes.min_flow_kg_s, boxes.max_flow_kg_s),
    )
    if np.isnan(excursions).all() and not (needed_kg_s.any() or missing.has_lost_temp.any()):
        return controls, []
    suspensions = []
    for override in controls.overrides:
        is_recent = excursions[..., 1] >= override.start.timestamp() - _MAX_AGE_AT_START_S
        extremes = np.where(is_recent, _SIGNS * excursions[..., 0], np.nan)
        conflicts = _find_conflicts(site, override, extremes, needed_kg_s, missing.has_lost_temp)
        for hazard, zones in zip(HAZARDS, conflicts, strict=False):
            if zones.any():
                suspensions.append(Suspension(override, hazard, zones))
                break
    suspended_ids = {suspension.override.id for suspension in suspensions}
    overrides = tuple(
        override for override in controls.overrides if override.id not in suspended_ids
    )
    return replace(controls, overrides=overrides), suspensions


def _find_conflicts(
    site: Site, override: Override, extremes: Array, needed_kg_s: Array, has_lost_temp: Mask
) -> list[Mask]:
    """For each hazard, the zones in which `override` causes it or restricts the remedy.

    Held temperature setpoints never conflict, since they are within the envelope.
    """
    boxes, plant, envelope, held = site.boxes, site.plant, site.envelope, override.held
    max_c, min_c, max_ppm = extremes.T
    needs_cooling = max_c > np.minimum(envelope.cooling_c[:, 1] + _TRIP_MARGIN_K, MAX_SAFE_TEMP_C)
    needs_heating = min_c < envelope.heating_c[:, 0] - _TRIP_MARGIN_K
    if override.air_handler in site.handler_index:
        handler = site.handler_index[override.air_handler]
        is_served, supply_c = boxes.handler == handler, held.get("supply_temp_c", np.nan)
        intake_kg_s = held.get("outdoor_air_kg_s", np.nan)
        limits_intake = intake_kg_s < plant.outdoor_air_range_kg_s[handler, 1]
        limits_flow = (
            held.get("duct_pressure_pa", np.nan) < plant.duct_pressure_range_pa[handler, 1]
        )
        return [
            is_served & needs_cooling & (limits_flow or supply_c > plant.supply_min_c[handler]),
            is_served & needs_heating & (limits_flow or supply_c < plant.supply_max_c[handler]),
            is_served & ~np.isnan(max_ppm) & (limits_flow or limits_intake),
            is_served & (needed_kg_s > 0) & limits_intake & (intake_kg_s < needed_kg_s @ is_served),
        ]
    if override.zone not in site.zone_index:
        return []
    flow, reheat = held.get("flow_kg_s", np.nan), held.get("reheat_kw", np.nan)
    min_flow = held.get("min_flow_kg_s", flow)
    forces_heating = ~np.isnan(max_c) & (reheat > 0)
    forces_cooling = ~np.isnan(min_c) & (min_flow > boxes.min_flow_kg_s) & (not reheat > 0)
    limits_cooling = flow < boxes.max_flow_kg_s
    limits_heating = (reheat < boxes.reheat_max_kw) | (np.isnan(reheat) and flow >= 0)
    is_zone = np.arange(len(max_c)) == site.zone_index[override.zone]
    return [
        is_zone & (forces_heating | needs_cooling & limits_cooling),
        is_zone & (forces_cooling | needs_heating & limits_heating),
        is_zone & (min_flow < compute_co2_airflow_kg_s(site, max_ppm)),
        is_zone & (min_flow < needed_kg_s),
        is_zone & has_lost_temp & (reheat > 0),
    ]
