"""Operator controls: overrides, demand-response events and standby periods.

The planner, the setpoint poll and the estimator all use this module, so precedence is the same.
"""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from building_models.arrays import Array, Mask, fill_nan
from building_models.messages import MAX_LISTED, Message, describe_parts
from building_models.site.envelope import SETPOINTS, TEMP_TOLERANCE_K
from building_models.site.site import Site
from building_models.thermal.comfort_and_ventilation import ZoneRequirements, clamp_comfort_band
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

ZONE_FIELDS = (
    "cooling_setpoint_c",
    "heating_setpoint_c",
    "flow_kg_s",
    "min_flow_kg_s",
    "reheat_kw",
)
HANDLER_FIELDS = ("supply_temp_c", "outdoor_air_kg_s", "duct_pressure_pa")
# A newer value constrains an older one of another field: (that field, min or max, the offset in
# deadbands).
_COUPLED_FIELDS = {
    "cooling_setpoint_c": ("heating_setpoint_c", np.minimum, -1.0),
    "heating_setpoint_c": ("cooling_setpoint_c", np.maximum, 1.0),
    "flow_kg_s": ("min_flow_kg_s", np.minimum, 0.0),
    "min_flow_kg_s": ("flow_kg_s", np.maximum, 0.0),
}


@dataclass(frozen=True, kw_only=True)
class Span:
    """The half-open interval [`start`, `end`)."""

    start: datetime
    end: datetime

    def covers(self, time: datetime) -> bool:
        return self.start <= time < self.end

    def mask_times(self, times_s: Array) -> Mask:
        return (self.start.timestamp() <= times_s) & (times_s < self.end.timestamp())


@dataclass(frozen=True, kw_only=True)
class Override(Span):
    """Holds setpoints of one zone or one air handler."""

    id: int
    held: dict[str, float]  # by the field's name in a poll
    zone: str | None = None
    air_handler: str | None = None


@dataclass(frozen=True, kw_only=True)
class Event(Span):
    """A demand-response event: a site power cap and an optional wider comfort band."""

    id: int
    power_cap_kw: float
    comfort_c: tuple[float, float] | None = None

    def overlaps(self, starts_s: Array, ends_s: Array) -> Mask:
        return (starts_s < self.end.timestamp()) & (self.start.timestamp() < ends_s)

    def contains(self, starts_s: Array, ends_s: Array) -> Mask:
        return self.mask_times(starts_s) & (ends_s <= self.end.timestamp())


@dataclass(frozen=True)
class Controls:
    """Each tuple is sorted oldest first."""

    overrides: tuple[Override, ...] = ()
    events: tuple[Event, ...] = ()
    standby: tuple[Span, ...] = ()  # in shadow, off, or on the BMS's days of a trial

    def is_followed_at(self, time: datetime) -> bool:
        return not any(span.covers(time) for span in self.standby)

    def list_change_times(self) -> list[datetime]:
        """Return the sorted start and end times of all spans."""
        spans = (*self.overrides, *self.events, *self.standby)
        return sorted({time for span in spans for time in (span.start, span.end)})

    def find_next_change(self, after: datetime) -> datetime | None:
        return next((time for time in self.list_change_times() if time > after), None)

    def compute_cap_kw(self, starts_s: Array, ends_s: Array) -> Array:
        """Return the lowest cap that overlaps each interval, or infinity."""
        cap_kw = np.full(len(starts_s), np.inf)
        for event in self.events:
            overlapping = event.overlaps(starts_s, ends_s)
            cap_kw[overlapping] = np.minimum(cap_kw[overlapping], event.power_cap_kw)
        return cap_kw


NO_CONTROLS = Controls()


@dataclass(frozen=True, eq=False)
class Holds:
    """Overridden values, shaped (zones, times) or (handlers, times), with NaN for none."""

    zones: dict[str, Array]
    supply_temp_c: Array
    outdoor_air_kg_s: Array
    duct_pressure_pa: Array

    @property
    def min_flow_kg_s(self) -> Array:
        return fill_nan(self.zones["flow_kg_s"], self.zones["min_flow_kg_s"])


def compute_holds(site: Site, controls: Controls, times_s: Array) -> Holds:
    """Return each field's newest override at `times_s`, ignoring deleted zones and handlers."""
    zones = {name: np.full((len(site.zone_ids), len(times_s)), np.nan) for name in ZONE_FIELDS}
    handlers = {
        name: np.full((len(site.handler_ids), len(times_s)), np.nan) for name in HANDLER_FIELDS
    }
    envelope = site.envelope
    for override in controls.overrides:
        is_active = override.mask_times(times_s)
        if override.air_handler in site.handler_ids:
            handler = site.handler_ids.index(override.air_handler)
            for name, value in override.held.items():
                # The range may have been narrowed or removed since the override was created.
                limits = get_handler_range(site, name)[handler]
                handlers[name][handler, is_active] = np.clip(value, *limits)
        elif override.zone is not None and override.zone in site.zone_index:
            zone = site.zone_index[override.zone]
            for name, value in override.held.items():
                if name in SETPOINTS:
                    value = float(np.clip(value, *envelope.get_range_c(name)[zone]))
                zones[name][zone, is_active] = value
                if name in _COUPLED_FIELDS and _COUPLED_FIELDS[name][0] not in override.held:
                    other, constrain, deadbands = _COUPLED_FIELDS[name]
                    gap = deadbands * envelope.deadband_k[zone]
                    cells = zone, is_active
                    zones[other][cells] = constrain(zones[other][cells], value + gap)
    heating, cooling = SETPOINTS
    zones[heating], zones[cooling] = envelope.enforce_limits(zones[heating], zones[cooling])
    # The equipment's ratings may have been reduced since the override was created.
    boxes = site.boxes
    for name in ("flow_kg_s", "min_flow_kg_s"):
        zones[name] = np.minimum(zones[name], boxes.max_flow_kg_s[:, None])
    zones["reheat_kw"] = np.minimum(zones["reheat_kw"], boxes.reheat_max_kw[:, None])
    return Holds(zones, **handlers)


def get_handler_range(site: Site, name: str) -> Array:
    """Return (handlers, 2) limits of one of HANDLER_FIELDS, or NaN where the BMS sets it."""
    plant = site.plant
    if name == "supply_temp_c":
        return np.column_stack([plant.supply_min_c, plant.supply_max_c])
    return (
        plant.outdoor_air_range_kg_s if name == "outdoor_air_kg_s" else plant.duct_pressure_range_pa
    )


def apply_event_bands(
    limits: ZoneRequirements, controls: Controls, starts_s: Array, ends_s: Array
) -> ZoneRequirements:
    """Widen the comfort band to each event's, in the intervals wholly inside that event."""
    low_c, high_c = limits.comfort_min_c, limits.comfort_max_c
    for event in controls.events:
        if event.comfort_c is not None:
            inside = event.contains(starts_s, ends_s)
            low_c = np.where(inside, np.minimum(low_c, event.comfort_c[0]), low_c)
            high_c = np.where(inside, np.maximum(high_c, event.comfort_c[1]), high_c)
    return replace(limits, comfort_min_c=low_c, comfort_max_c=high_c)


def apply_holds(
    site: Site, limits: ZoneRequirements, holds: Holds, supply_c: Array
) -> ZoneRequirements:
    """Use held setpoints as the band, and the airflow that holds require as the minimum.

    The band is first clamped to the safety envelope, since an event may have widened it.
    """
    heat_c, cool_c = holds.zones["heating_setpoint_c"], holds.zones["cooling_setpoint_c"]
    limits, gap_k = clamp_comfort_band(site, limits), site.envelope.deadband_k[:, None]
    low_c = fill_nan(heat_c, np.fmin(limits.comfort_min_c, cool_c - gap_k))
    high_c = fill_nan(cool_c, np.fmax(limits.comfort_max_c, heat_c + gap_k))

    # If an air handler's capacity is insufficient, overridden airflows take priority.
    held_flow = compute_held_flow_kg_s(site, holds, supply_c)
    held_flow = _scale_to_capacity(site, held_flow, site.plant.max_flow_kg_s)
    extra_flow = np.maximum(limits.min_flow_kg_s - held_flow, 0) * np.isnan(holds.min_flow_kg_s)
    spare = site.plant.max_flow_kg_s[:, None] - site.sum_by_handler(held_flow)
    min_flow = held_flow + _scale_to_capacity(site, extra_flow, np.maximum(spare, 0))
    return replace(limits, comfort_min_c=low_c, comfort_max_c=high_c, min_flow_kg_s=min_flow)


def list_envelope_warnings(site: Site, controls: Controls) -> list[str]:
    """Return a warning for each override and event that the safety envelope clamps."""
    warnings: list[str] = []
    for override in controls.overrides:
        if override.zone is None or (zone := site.zone_index.get(override.zone)) is None:
            continue
        for name in SETPOINTS:
            low_c, high_c = site.envelope.get_range_c(name)[zone]
            if (
                not low_c - TEMP_TOLERANCE_K
                <= override.held.get(name, low_c)
                <= high_c + TEMP_TOLERANCE_K
            ):
                warnings.append(Message("override_clamped", field=name, id=override.id))
    for event in controls.events:
        if event.comfort_c is not None:
            # An event can only widen a band.
            is_clamped = event.comfort_c[0] < site.envelope.heating_c[:, 0] - TEMP_TOLERANCE_K
            is_clamped |= event.comfort_c[1] > site.envelope.cooling_c[:, 1] + TEMP_TOLERANCE_K
            if is_clamped.any():
                zones = describe_parts("zone", site.zone_ids, is_clamped)
                warnings.append(Message("event_band_clamped", zones=zones, id=event.id))
    if len(warnings) > MAX_LISTED:
        omitted_count = len(warnings) - MAX_LISTED
        warnings[MAX_LISTED:] = [f"Further values held to the safety envelope: {omitted_count:,}."]
    return warnings


def compute_held_flow_kg_s(site: Site, holds: Holds, supply_c: Array) -> Array:
    """Return the held flow, or else the larger of the held minimum and held reheat's airflow."""
    for_reheat = fill_nan(holds.zones["reheat_kw"], 0.0) / compute_max_reheat_kj_kg(site, supply_c)
    for_reheat = np.minimum(np.ceil(for_reheat * 1e6) / 1e6, site.boxes.max_flow_kg_s[:, None])
    return fill_nan(holds.zones["flow_kg_s"], np.fmax(holds.zones["min_flow_kg_s"], for_reheat))


def compute_max_reheat_kj_kg(site: Site, supply_c: Array) -> Array:
    """Return cp (T_discharge_max - T_supply) by zone; infinite for heat that needs no air."""
    rise_k = site.boxes.max_discharge_temp_c[:, None] - supply_c[site.boxes.handler]
    return np.asarray(CP * np.maximum(rise_k, 1e-9))


def _scale_to_capacity(site: Site, flow_kg_s: Array, capacity_kg_s: Array) -> Array:
    capacity_kg_s = capacity_kg_s.reshape(len(site.handler_ids), -1)
    share = np.minimum(capacity_kg_s / np.maximum(site.sum_by_handler(flow_kg_s), 1e-12), 1)
    scaled: Array = flow_kg_s * share[site.boxes.handler]
    return scaled
