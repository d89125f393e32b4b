"""Joins measured and planned series on the timeline's grid, and explains each zone's state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from building_models.arrays import Array, Mask, fill_nan, reindex_rows
from building_models.control.overrides import (
    apply_event_bands,
    apply_holds,
    compute_holds,
    get_handler_range,
)
from building_models.control.setpoints import OPTIONAL_HANDLER_FIELDS
from building_models.forecasts.filling import FilledForecasts, forecast_occupancy
from building_models.measurements import box_output
from building_models.measurements.readings import (
    MAX_AVERAGING_INTERVAL,
    OCCUPANCY_MAX_AGE,
    Reading,
    count_sensors,
    get_latest_occupancy,
    get_valid_values,
)
from building_models.messages import get_warning_details
from building_models.planning import explanation
from building_models.planning.explanation import Reason
from building_models.site.site import Site
from building_models.tariffs.energy import compute_delivery_prices
from building_models.thermal.comfort_and_ventilation import (
    ZoneRequirements,
    compute_zone_requirements,
    widen_vacant_bands,
)
from building_models.times import format_iso, from_seconds
from building_models.timeseries import Resampled
from service.plans.repository import has_current_model
from service.reports.timeline_inputs import SETPOINT_FIELDS, MeasuredSeries, TimelineInputs
from service.setpoints.payload import SetpointsPayload
from service.setpoints.schemas import HandlerSetpoints, SetpointsMode

_LATEST_FIELDS = ("flow_kg_s", "reheat_percent", "occupancy", *SETPOINT_FIELDS)
_LATEST_HANDLER_FIELDS = ("supply_temp_c", "outdoor_air_kg_s", "duct_pressure_pa")
_RUNNING_SHARE = 0.02  # of an air handler's maximum airflow


def explain_zones(
    inputs: TimelineInputs, zone_ids: list[str], people: Array, in_standby: Mask, is_fallback: bool
) -> list[Reason]:
    """Return each zone's reason: the mode and overrides take precedence over the plan.

    `people` is the current count in each of `zone_ids`. `is_fallback` is what polls report.
    """
    mode, now = inputs.building.control_mode, inputs.now
    if mode == "off":
        return [explanation.OFF] * len(zone_ids)
    holds = sorted(inputs.controls.overrides, key=lambda override: override.end)
    hazards = {suspension.override.id: suspension.hazard for suspension in inputs.suspensions}
    suspended = {hold.zone: hazards[hold.id] for hold in holds if hold.id in hazards}
    held_until = {hold.zone: hold.end for hold in holds if hold.covers(now)}
    analysis = None if is_fallback else inputs.analysis

    def explain_zone(zone_id: str, count: float, is_standby: bool) -> Reason:
        if zone_id in suspended:
            return explanation.explain_suspension(suspended[zone_id])
        if zone_id in held_until:
            return explanation.explain_override(held_until[zone_id], now, inputs.site.timezone)
        if analysis is None or zone_id not in analysis.site.zone_index:
            return explanation.FALLBACK
        zone = analysis.site.zone_index[zone_id]
        cell, standby = (zone, analysis.plan.get_step_index(now)), analysis.plan.standby
        was_standby = standby is not None and standby[cell] > 0
        if count > 0 and (was_standby or not analysis.occupied[cell]):
            return explanation.ARRIVED
        if is_standby and not was_standby:
            return explanation.STANDBY
        measured_outside_k = inputs.outside_k[inputs.site.zone_index[zone_id]]
        return explanation.explain_zone(analysis, zone, now, measured_outside_k)

    reasons = [
        explain_zone(*pair)
        for pair in zip(zone_ids, people.tolist(), in_standby.tolist(), strict=True)
    ]
    if inputs.active:
        return reasons
    mark_unapplied = explanation.mark_bms_day if mode == "trial" else explanation.mark_shadow_mode
    return [mark_unapplied(zone_reason) for zone_reason in reasons]


class TimelineBuilder:
    """Builds the fields of a `TimelineDocument`, as arrays in which NaN means null."""

    def __init__(
        self,
        inputs: TimelineInputs,
        measured: MeasuredSeries,
        readings: Sequence[Reading],
        in_force: SetpointsPayload,
    ) -> None:
        self._inputs, self._measured, self._recent_readings = inputs, measured, readings
        self._site, self._grid = inputs.site, inputs.grid
        self._people_now = get_latest_occupancy(inputs.site, readings, inputs.now)
        self._is_fallback, self._setpoints = (
            in_force.mode == SetpointsMode.FALLBACK,
            in_force.decode_parts(),
        )

    def build_building_fields(self) -> dict[str, Any]:
        inputs, analysis = self._inputs, self._inputs.analysis
        hvac_kw = self._resample_plan(analysis.plan.electric_kw if analysis else np.nan)
        problem = analysis.problem if analysis else None
        other_kw = self._resample_plan(problem.tariff.other_load_kw if problem else np.nan)
        # With neither a forecast of the other load nor a meter to learn it from, it is all 0.
        is_known = ("other_load_kw", None) in inputs.posted or np.nan_to_num(other_kw).any()
        site_kw = hvac_kw + (other_kw if is_known else np.nan)
        assumed_c = self._resample_plan(problem.outdoor_temp_c if problem else np.nan)
        outdoor_c = fill_nan(self._resample_forecast("outdoor_temp_c"), assumed_c)
        solar_w_m2 = self._resample_forecast("solar_w_m2")
        return {
            "now": format_iso(inputs.now),
            "active": inputs.active,
            "timezone": self._site.building.timezone,
            "currency": self._site.building.tariff.currency,
            "start": format_iso(self._grid.get_step_start(0)),
            "step_minutes": self._site.building.step_minutes,
            "steps": self._grid.steps,
            "now_step": inputs.now_step,
            "plan": self._build_plan_summary(),
            "peak_so_far_kw": inputs.peak_so_far_kw,
            "billing_start": format_iso(inputs.billing_period[0]),
            "billing_end": format_iso(inputs.billing_period[1]),
            "events": [
                {
                    "start": format_iso(event.start),
                    "end": format_iso(event.end),
                    "power_cap_kw": event.power_cap_kw,
                }
                for event in inputs.controls.events
            ],
            "air_handlers": self._build_handler_rows(),
            "price_per_kwh": self._compute_price_per_kwh().round(6),
            "electric_kw": self._overlay_measured("electric_kw", hvac_kw)[0].round(2),
            "site_kw": self._overlay_measured("site_kw", site_kw)[0].round(2),
            "outdoor_temp_c": self._overlay_measured("outdoor_temp_c", outdoor_c)[0].round(2),
            "solar_w_m2": self._overlay_measured("solar_w_m2", solar_w_m2)[0].round(),
        }

    def build_zone_fields(self, zones: list[int]) -> dict[str, Any]:
        site, measured, required = self._site, self._measured, self._build_requirements()
        edges_c = np.stack([required.comfort_min_c, required.comfort_max_c], axis=1)[zones].round(2)
        band_indices: dict[bytes, int] = {}
        zone_bands = [band_indices.setdefault(row.tobytes(), len(band_indices)) for row in edges_c]
        bands = dict(zip(zone_bands, edges_c, strict=True))
        temp_c = self._join_zone_field("temp_c").round(2)
        percent = 100 * self._join_zone_field("flow_kg_s") / site.boxes.max_flow_kg_s[:, None]
        ids = [site.zone_ids[zone] for zone in zones]
        reasons = explain_zones(
            self._inputs,
            ids,
            self._people_now[zones],
            self._is_standby_now[zones],
            self._is_fallback,
        )
        summary = self._inputs.plan_row.summary if self._inputs.plan_row else {}
        raised = summary.get("raised_minimums", {}).get("zones", {})
        latest = {name: self._get_latest_values(name) for name in _LATEST_FIELDS}
        rows = [
            {
                "id": site.zone_ids[zone],
                "name": site.building.zones[zone].name,
                "outside_k": self._inputs.outside_k[zone].round(2),
                "latest": {name: values[zone] for name, values in latest.items()},
                "setpoints": self._setpoints["zones"].get(site.zone_ids[zone], {}),
                "air_handler": site.handler_ids[site.boxes.handler[zone]],
                "max_flow_kg_s": site.boxes.max_flow_kg_s[zone],
                "latest_temp_c": measured.latest_c[zone],
                "latest_at": _format_time(measured.latest_at_s[zone]),
                "reason": vars(reason),
                "occupied": self._setpoints["zones"].get(site.zone_ids[zone], {}).get("occupied"),
                "raised_minimum": raised.get(site.zone_ids[zone]),
                "band": band,
                "temp_c": temp_c[zone],
                "flow_percent": percent[zone].round(),
            }
            for zone, band, reason in zip(zones, zone_bands, reasons, strict=True)
        ]
        band_items = [{"min_c": low_c, "max_c": high_c} for low_c, high_c in bands.values()]
        return {"bands": band_items, "zones": rows}

    def build_zone_detail(self, zone: int, sent_c: Mapping[str, Array]) -> dict[str, Any]:
        return {
            "flow_kg_s": self._join_zone_field("flow_kg_s")[zone].round(4),
            "reheat_kw": self._compute_reheat_kw()[zone].round(3),
            "latest_reheat_kw": self._estimate_reheat_kw(self._get_latest_values)[zone].round(3),
            "reheat_max_kw": self._site.boxes.reheat_max_kw[zone],
            "measured_occupancy": self._shift_to_next_step("occupancy")[zone].round(1),
            "measured_occupied": self._shift_to_next_step("occupied")[zone],
            "expected_occupancy": self._expected_people[zone].round(1),
            **{name: values.round(2) for name, values in sent_c.items()},
            **{
                f"measured_{name}": self._overlay_measured(name)[zone].round(2)
                for name in SETPOINT_FIELDS
            },
        }

    def build_handler_detail(self, handler: int) -> dict[str, Any]:
        site = self._site
        flows = self._join_zone_field("flow_kg_s")[site.boxes.handler == handler]
        flow = np.where(np.isnan(flows).all(axis=0), np.nan, np.nansum(flows, axis=0))
        by_flow = np.sign(np.maximum(flow - _RUNNING_SHARE * site.plant.max_flow_kg_s[handler], 0))
        latest_flows = self._get_latest_values("flow_kg_s")[site.boxes.handler == handler]
        latest = {name: self._get_latest_values(name)[handler] for name in _LATEST_HANDLER_FIELDS}
        latest["flow_kg_s"] = np.nan if np.isnan(latest_flows).all() else np.nansum(latest_flows)
        return {
            "latest": latest,
            "supply_temp_c": self._join_handler_field("supply_temp_c")[handler].round(2),
            "supply_limits_c": site.building.air_handlers[handler].supply_limits_c,
            "flow_kg_s": flow.round(4),
            "outdoor_air_kg_s": self._join_handler_field("outdoor_air_kg_s")[handler].round(4),
            "duct_pressure_pa": self._overlay_measured("duct_pressure_pa")[handler].round(),
            "running": fill_nan(self._overlay_measured("running")[handler], by_flow),
        }

    def _build_handler_rows(self) -> list[dict[str, Any]]:
        running = self._get_latest_values("running")
        return [
            {
                "id": name,
                **{
                    field: self._setpoints["air_handlers"].get(name, {}).get(field)
                    for field in HandlerSetpoints.model_fields
                },
                "reasons": self._explain_handler(name),
                "running": None if np.isnan(state) else bool(state),
            }
            for name, state in zip(self._site.handler_ids, running, strict=True)
        ]

    def _explain_handler(self, handler_id: str) -> dict[str, str]:
        inputs, served = self._inputs, self._setpoints["air_handlers"].get(handler_id, {})
        suspended = {suspension.override.id for suspension in inputs.suspensions}
        reasons = {}
        for key, name in zip(
            ("outdoor_air", "duct_pressure"), OPTIONAL_HANDLER_FIELDS, strict=True
        ):
            if np.isnan(
                get_handler_range(self._site, name)[self._site.handler_index[handler_id], 0]
            ):
                continue
            ends = [
                hold.end
                for hold in inputs.controls.overrides
                if hold.air_handler == handler_id
                and name in hold.held
                and hold.covers(inputs.now)
                and hold.id not in suspended
            ]
            reasons[key] = explanation.explain_handler_setpoint(
                name,
                served.get(name) is not None,
                max(ends, default=None),
                inputs.now,
                self._site.timezone,
            )
        return reasons

    def _compute_reheat_kw(self) -> Array:
        """Unmetered past steps are estimated from valve positions and discharge temperatures."""
        sensed = self._estimate_reheat_kw(lambda name: self._measured[name].T)
        joined = self._join_zone_field("reheat_kw")
        past = joined[:, : self._inputs.now_step]
        past[:] = fill_nan(past, np.where(self._site.boxes.reheat_max_kw > 0, sensed, np.nan).T)
        return joined

    def _estimate_reheat_kw(self, get_values: box_output.FieldGetter) -> Array:
        site, outdoor_c = self._fitted_site, get_values("outdoor_temp_c")[..., 0]
        return box_output.estimate_reheat_kw(
            site, get_values, site.plant.design_supply_c, outdoor_c
        )

    def _build_plan_summary(self) -> dict[str, Any] | None:
        if (row := self._inputs.plan_row) is None:
            return None
        return {
            "id": row.id,
            "planned_at": format_iso(row.planned_at),
            "outdated": not has_current_model(row, self._inputs.building),
            "cost": row.summary["cost"]["total"],
            "warning_details": get_warning_details(row.summary),
        } | {name: row.summary[name] for name in ("status", "peak_kw", "discomfort_kh", "warnings")}

    def _compute_price_per_kwh(self) -> Array:
        if not self._site.building.tariff.needs_posted_prices:
            filled = FilledForecasts(self._site, self._inputs.posted, self._grid)
            return filled.compute_prices(self._inputs.marginal_tariff)
        analysis = self._inputs.analysis
        assumed = self._resample_plan(analysis.price_per_kwh if analysis else np.nan)
        tariff, timezone = self._inputs.marginal_tariff, self._site.timezone
        delivery = compute_delivery_prices(tariff, self._grid, timezone)
        return fill_nan(self._resample_forecast("price_per_kwh") + delivery, assumed)

    @cached_property
    def _expected_people(self) -> Array:
        site = replace(self._site, learned=self._fitted_site.learned)
        return forecast_occupancy(site, self._inputs.posted, self._grid)[0]

    @cached_property
    def _fitted_site(self) -> Site:
        """The plan's calibrated site, unless its layout is outdated."""
        site, analysis = self._site, self._inputs.analysis
        layout = site.zone_ids, site.handler_ids
        if analysis and (analysis.site.zone_ids, analysis.site.handler_ids) == layout:
            return analysis.site
        return site

    @cached_property
    def _is_standby_now(self) -> Mask:
        """The zones that polls treat as vacant although people are forecast."""
        polled = self._setpoints["zones"]
        is_vacant = [polled.get(name, {}).get("occupied") is False for name in self._site.zone_ids]
        is_expected = self._expected_people[:, self._inputs.now_step] > 0
        return np.asarray(self._site.use.has_standby & is_expected & np.array(is_vacant))

    def _shift_to_next_step(self, name: str) -> Array:
        """Return a count or flag shifted by one step, since it applies from its time onward."""
        now_step, shifted = self._inputs.now_step, np.full_like(self._expected_people, np.nan)
        shifted[:, 1 : now_step + 1] = self._measured[name]
        latest = self._get_latest_values(name, OCCUPANCY_MAX_AGE)
        shifted[:, now_step] = np.where(latest > 0, latest, shifted[:, now_step])
        return shifted

    def _get_latest_values(self, name: str, max_age: timedelta = MAX_AVERAGING_INTERVAL) -> Array:
        latest = np.full(count_sensors(self._site, name), np.nan)
        for reading in self._recent_readings:
            if reading.time >= self._inputs.now - max_age and reading.has_field(name):
                latest = fill_nan(get_valid_values(self._site, reading, name), latest)
        return latest

    def _build_requirements(self) -> ZoneRequirements:
        """Return the requirements as polls apply them, with sensed people, events and overrides."""
        site, grid, inputs = self._site, self._grid, self._inputs
        sensed = fill_nan(*map(self._shift_to_next_step, ("occupancy", "occupied")))
        people = np.fmax(self._expected_people, sensed)
        required = compute_zone_requirements(site, inputs.posted, grid, people)
        is_vacant = sensed == 0
        is_vacant[:, inputs.now_step] = self._is_standby_now
        required = widen_vacant_bands(site, required, is_vacant)
        starts_s = grid.starts_s.copy()
        starts_s[inputs.now_step] = inputs.now.timestamp()
        required = apply_event_bands(
            required, inputs.controls, starts_s, grid.starts_s + grid.step_s
        )
        holds = compute_holds(site, inputs.controls, starts_s)
        return apply_holds(site, required, holds, site.plant.supply_max_c[:, None])

    def _resample_forecast(self, name: str) -> Array:
        values: Array = Resampled(
            [self._inputs.posted.get((name, None))], self._grid
        ).compute_mean()[0]
        return values

    def _join_zone_field(self, name: str) -> Array:
        planned = None
        if (analysis := self._inputs.analysis) is not None:
            rows = reindex_rows(
                getattr(analysis.plan, name), analysis.plan.zone_ids, self._site.zone_ids
            )
            planned = self._resample_plan(rows)
        return self._overlay_measured(name, planned)

    def _join_handler_field(self, name: str) -> Array:
        planned, analysis = None, self._inputs.analysis
        if analysis is not None and (rows := getattr(analysis.plan, name)) is not None:
            rows = reindex_rows(rows, analysis.plan.handler_ids, self._site.handler_ids)
            planned = self._resample_plan(rows)
        return self._overlay_measured(name, planned)

    def _resample_plan(self, values: ArrayLike) -> Array:
        """Resample `values` from the plan's steps to the grid's, with NaN before `now_step`."""
        inputs, grid = self._inputs, self._grid
        if inputs.analysis is None:
            return np.full(grid.steps, np.nan)
        plan = inputs.analysis.plan
        steps = len(plan.electric_kw)
        middles_s = np.maximum(grid.starts_s + grid.step_s / 2, inputs.now.timestamp())
        index = ((middles_s - plan.start.timestamp()) // (60 * plan.step_minutes)).astype(np.int64)
        known = (np.arange(grid.steps) >= inputs.now_step) & (index < steps)
        series = np.asarray(values, np.float64) + np.zeros(steps)
        return np.where(known, series[..., np.minimum(index, steps - 1)], np.nan)

    def _overlay_measured(self, name: str, default: Array | None = None) -> Array:
        if default is None:
            default = np.full((count_sensors(self._site, name), self._grid.steps), np.nan)
        joined = np.array(default, ndmin=2, order="C")
        past = joined[:, : self._inputs.now_step]
        past[:] = fill_nan(self._measured[name], past)
        return joined


def _format_time(epoch_s: float) -> str | None:
    return None if np.isnan(epoch_s) else format_iso(from_seconds(epoch_s))
