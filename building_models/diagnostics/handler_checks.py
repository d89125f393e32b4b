"""The symptoms of each air handler fault in one day's trends. Arrays are (handlers, steps).

Guideline 36's conditions alarm after half an hour, so their tolerances are wide. A diagnosis takes
hours of evidence, which lets some checks here use narrower ones as well.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d

from building_models.arrays import Array, Mask, clip_array, fill_nan
from building_models.diagnostics.box_checks import BoxChecks
from building_models.diagnostics.conditions import (
    FRACTION_ERROR,
    MAX_STATE_CHANGES_PER_H,
    PRESSURE_ERROR_PA,
    HandlerState,
)
from building_models.diagnostics.costs import price_coils
from building_models.diagnostics.trends import (
    OPEN_PERCENT,
    Symptom,
    compute_quantile,
    compute_range,
    divide,
)
from building_models.times import HOUR_S
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

_SENSOR_ERROR_K = 2.5
_MAX_DRY_OUTDOOR_C = 15.0  # Colder air is below any economizer's enthalpy limit.
_HUMID_DEW_POINT_C = 15.0
_SETPOINT_ERROR_K, _ACTIVE_PERCENT = 2.0, 5.0
_STILL_AIR_RISE_K = 10.0
_EXTREME_SUPPLY_C = (4.0, 38.0)
_COLD_SETPOINT_C = 15.5
_CALL_MARGIN_K = 1.0


@dataclass(frozen=True)
class HandlerChecks(HandlerState):
    boxes: BoxChecks

    @cached_property
    def symptoms(self) -> dict[str, Symptom]:
        mixed_offset, outdoor_offset = self._check_mixing_sensors()
        return {
            "economizer_failed": self._check_economizer(),
            "excess_outdoor_air": self._check_excess_intake(),
            "outdoor_air_low": self._check_low_intake(),
            "running_unoccupied": self._check_schedule(),
            "mixed_sensor_offset": mixed_offset,
            "outdoor_sensor_offset": outdoor_offset,
            "duct_pressure_low": self._check_low_pressure(),
            "duct_pressure_high": self._check_high_pressure(),
            "fan_at_full_speed": self._check_fan_speed(),
            "heating_valve_leaking": self._check_heating_leak(),
            "cooling_valve_leaking": self._check_cooling_leak(),
            "heating_failed": self._check_coil_output("heating_percent", 1),
            "cooling_failed": self._check_coil_output("cooling_percent", -1),
            "simultaneous_heating_cooling": self._check_overlap(),
            "hunting": self._check_hunting(),
            "supply_reset_static": self._check_supply_reset(),
            "pressure_reset_static": self._check_pressure_reset(),
            "supply_temp_extreme": self._check_supply_range(),
        }

    def _price_damper(self, present: Mask, repaired_fraction: Array) -> Array:
        """Price the measured outdoor fraction, or the day's faulty one where none is measurable."""
        measured = clip_array(self.outdoor_fraction, 0.0, 1.0)
        typical = fill_nan(compute_quantile(measured, mask=present), repaired_fraction)
        fraction = np.where(self.can_measure_fraction, measured, typical)
        flow = self.trends.priced_flow_kg_s
        cost = price_coils(self, fraction, flow) - price_coils(self, repaired_fraction, flow)
        return np.asarray(cost * self.trends.is_running)

    def _check_economizer(self) -> Symptom:
        """The damper does not follow a command to open, or is not opened in cold weather."""
        trends, fraction = self.trends, self.outdoor_fraction
        damper = trends["outdoor_damper_percent"]
        limit_c = np.minimum(trends.site.plant.economizer_below_c[:, None] - 2, _MAX_DRY_OUTDOOR_C)
        should_open = (trends["cooling_percent"] > 2 * _ACTIVE_PERCENT) & (
            trends.outdoor_c < limit_c
        )
        should_open &= trends.outdoor_c > 2  # Freeze protection may close the damper.
        observable = self.can_measure_fraction & ((damper >= 75) | should_open)
        is_low = fraction < np.where(damper >= 90, 0.55, 0.4)
        is_low |= (self.conditions[10] | self.conditions[11]) & (fraction < 1 - FRACTION_ERROR)
        present = trends.drop_transients(observable & is_low)
        cost = np.maximum(
            self._price_damper(present, self.compute_ideal_fraction(trends.priced_flow_kg_s)), 0.0
        )
        return Symptom(observable, present, 100 * clip_array(fraction, 0, 1), cost)

    def _check_excess_intake(self) -> Symptom:
        """The damper does not follow a command to close, or is opened against a coil."""
        trends, fraction = self.trends, self.outdoor_fraction
        command = trends["outdoor_damper_percent"] / 100
        is_surplus = fraction > self.required_fraction + FRACTION_ERROR
        # A unit whose damper closes fully may have a second one for the minimum intake.
        is_stuck = (fraction > np.maximum(command + 0.4, 0.65)) & (is_surplus | (command >= 0.1))
        is_hot = self.is_cooling & (self.mixing_difference_k > 0)
        is_opposed = (self.is_heating | is_hot) & ~(trends.served["run"] > 0)
        is_opposed &= self.required_fraction < 1 - FRACTION_ERROR
        observable = self.can_measure_fraction & ((command <= 0.45) | is_opposed)
        present = observable & (is_stuck | is_opposed & is_surplus & self.conditions[6])
        present = trends.drop_transients(present)
        percent = 100 * clip_array(fraction, 0, 1)
        # A repaired damper follows its command, which may economize beyond the document's limit.
        is_commanded = (present & ~is_stuck).sum(axis=1) > (present & is_stuck).sum(axis=1)
        repaired = np.fmax(
            self.compute_ideal_fraction(trends.priced_flow_kg_s), command * ~is_commanded[:, None]
        )
        return Symptom(observable, present, percent, self._price_damper(present, repaired))

    def _check_low_intake(self) -> Symptom:
        trends, plant = self.trends, self.trends.site.plant
        required_kg_s = np.fmin(plant.min_outdoor_air_kg_s, plant.outdoor_air_range_kg_s[:, 0])
        required_kg_s = np.minimum(required_kg_s[:, None], trends.total_flow_kg_s)
        mixed_kg_s = np.where(
            self.can_measure_fraction, self.outdoor_fraction * trends.total_flow_kg_s, np.nan
        )
        share = divide(fill_nan(trends["outdoor_air_kg_s"], mixed_kg_s), required_kg_s)
        observable = trends.is_steady & trends.is_serving & ~np.isnan(share)
        is_certain = self.conditions[6] | ~np.isnan(trends["outdoor_air_kg_s"])
        present = trends.drop_transients(observable & is_certain & (share < 0.6))
        return Symptom(observable, present, 100 * np.maximum(share, 0))

    def _check_mixing_sensors(self) -> tuple[Symptom, Symptom]:
        """Return both sensors' symptoms. Mixed air must lie between outdoor and return air."""
        trends, mixed_c = self.trends, self.trends["mixed_temp_c"]
        outdoor_c = trends["outdoor_temp_c"]
        bounds_c = np.minimum(outdoor_c, trends.return_c), np.maximum(outdoor_c, trends.return_c)
        error_k = mixed_c - clip_array(mixed_c, *bounds_c)
        observable = trends.is_steady & ~np.isnan(error_k)
        # Zone temperatures only approximate the return air's.
        is_outside = (np.abs(error_k) > _SENSOR_ERROR_K) & ~np.isnan(trends["return_temp_c"])
        is_outside |= self.conditions[2] | self.conditions[3]
        # With both coils off, the supply air sensor is a second measurement of the mixed air.
        is_passive = self.cooling_is_closed & ~self.is_heating & observable
        disagreement_k = -compute_quantile(self.coil_rise_k, mask=is_passive)
        is_contradicted = np.sign(error_k) * disagreement_k > _SENSOR_ERROR_K
        is_outdoor = np.abs(mixed_c - outdoor_c) < np.abs(mixed_c - trends.return_c)
        is_mixed = trends.drop_transients(observable & is_outside & (is_contradicted | ~is_outdoor))
        # An offset shows only while the damper puts the mixed air near one of its bounds.
        is_near = np.minimum(*(np.abs(mixed_c - bound_c) for bound_c in bounds_c)) < 1
        is_open = observable & (trends["outdoor_damper_percent"] >= 90)
        is_biased = trends.drop_transients(observable & is_outside & ~is_mixed & is_outdoor)
        # There is one outdoor sensor, so all air handlers must agree. The first one reports it.
        is_checked = is_open | is_biased
        is_first = np.arange(len(mixed_c))[:, None] == 0
        is_agreed = is_biased.any(axis=0) & (is_biased == is_checked).all(axis=0)
        is_mixed |= is_biased & ~is_agreed
        bias_k = compute_quantile(-error_k.T, mask=is_biased.T).T
        return Symptom(observable & is_near | is_mixed, is_mixed, error_k), Symptom(
            is_first & is_checked.any(axis=0),
            is_first & is_agreed,
            bias_k,
            zones=np.ones(len(trends.site.zone_ids), np.bool_),
        )

    def _check_schedule(self) -> Symptom:
        """The fan runs with nobody there, no zone at its setback limit, and no request to run."""
        trends, site, temp_c = self.trends, self.trends.site, self.trends["temp_c"]
        # A flag that is on all day is the BMS's mode, which is the fault, and not a person.
        is_sensed = (trends["occupied"] > 0) & (trends["occupied"] == 0).any(axis=1, keepdims=True)
        is_used = trends.is_starting | is_sensed | (trends["occupancy"] > 0)
        is_used = maximum_filter1d(is_used, 2 * trends.delay_steps + 1)
        is_empty = (site.sum_by_handler(is_used) == 0) & ~(trends.served["run"] > 0)
        is_empty &= ~np.isnan(trends.fan_status)
        calls = self._find_setback_calls()
        # A faulty zone calls without end. That explains the fan only if the other boxes are shut.
        is_faulty = np.zeros((len(temp_c), 1), np.bool_)
        for kind in ("setpoint_outlier", "reheat_failed", "reheat_leaking", "damper_stuck"):
            is_faulty |= self.boxes.symptoms[kind].present.any(axis=1, keepdims=True)
        is_idle = ~calls & ~is_faulty
        supplied_count = site.sum_by_handler(is_idle & self.boxes.has_airflow)
        is_supplied = supplied_count > site.sum_by_handler(is_idle) / 2
        is_called = site.sum_by_handler(calls & ~(is_faulty & trends.expand_to_zones(is_supplied)))
        is_purging = (trends["outdoor_damper_percent"] >= 90) & self.cooling_is_closed
        is_purging &= trends.compute_handler_quantile(temp_c - site.use.occupied_c[:, 1:]) > -1
        is_needed = maximum_filter1d((is_called > 0) | is_purging, 2 * trends.delay_steps + 1)
        is_on = trends.fan_status > 0.5
        observable = is_empty & ~(is_needed & is_on)
        present = trends.drop_transients(observable & is_on, HOUR_S)
        # Assumed office hours may be wrong, so only a fan that never stops is then at fault.
        is_assumed = site.sum_by_handler(site.use.has_own_schedule[:, None]) == 0
        stops = (trends.fan_status < 0.5).any(axis=1, keepdims=True)
        is_inconclusive = is_assumed & ~stops & (trends.count_hours(is_on) < 20)
        observable &= ~is_inconclusive
        present &= ~is_inconclusive & ~(is_assumed & stops)
        hours = trends.count_hours(is_empty & is_on)
        return Symptom(observable, present, hours, trends.unoccupied_cost_per_h)

    def _find_setback_calls(self) -> Mask:
        """Return where each zone is at an unoccupied limit, its own setpoint or a served one."""
        trends, use, temp_c = self.trends, self.trends.site.use, self.trends["temp_c"]
        calls = np.zeros(temp_c.shape, np.bool_)
        for side, sign, name, limit_c in (
            (0, 1, "heating_setpoint_c", trends.comfort_min_c),
            (1, -1, "cooling_setpoint_c", trends.comfort_max_c),
        ):
            logged = sign * trends[name]
            # Setpoints that stay at their occupied values are part of the fault.
            band = sign * use.occupied_c[:, side, None]
            daytime = np.maximum(compute_quantile(logged, 1.0), band - 2 * _CALL_MARGIN_K)
            is_occupied_value = logged > np.fmin(daytime, band) - 0.5
            is_occupied_value &= ~self.boxes.symptoms["setpoint_outlier"].present
            limit = np.fmax(sign * limit_c, np.where(is_occupied_value, np.nan, logged))
            calls |= sign * temp_c < np.fmax(limit, sign * trends.served[name]) + _CALL_MARGIN_K
        return calls

    def _check_low_pressure(self) -> Symptom:
        trends = self.trends
        pressure, setpoint = trends["duct_pressure_pa"], trends["duct_pressure_setpoint_pa"]
        is_starving, zones = self.boxes.find_starved_group()
        is_low = pressure < np.minimum(0.7 * setpoint, setpoint - PRESSURE_ERROR_PA)
        present = self.conditions[1] | trends.drop_transients(trends.is_steady & is_low)
        starved = self.boxes.symptoms["airflow_starved"]
        has_boxes = trends.site.sum_by_handler(starved.observable) > 0
        observable = trends.is_steady & (has_boxes | ~np.isnan(pressure + setpoint))
        shares = np.where(starved.present, starved.value, np.nan)
        percent = np.where(
            present, 100 * divide(pressure, setpoint), trends.compute_handler_quantile(shares)
        )
        demand = trends.site.sum_by_handler(fill_nan(np.asarray(starved.demand), 0.0))
        zones |= trends.expand_to_zones(~has_boxes.any(axis=1))
        return Symptom(observable, present | is_starving, percent.clip(0), 0.0, demand, zones)

    def _check_high_pressure(self) -> Symptom:
        trends = self.trends
        pressure, setpoint = trends["duct_pressure_pa"], trends["duct_pressure_setpoint_pa"]
        ratio = divide(pressure, setpoint)
        observable = trends.is_steady & ~np.isnan(ratio)
        is_high = (ratio > 1.5) & (pressure > setpoint + 4 * PRESSURE_ERROR_PA)
        present = trends.drop_transients(observable & is_high)
        cost = trends.fan_cost_per_h * (1 - divide(setpoint, pressure)) * present
        return Symptom(observable, present, 100 * ratio, cost)

    def _check_fan_speed(self) -> Symptom:
        trends, plant = self.trends, self.trends.site.plant
        speed, damper = (
            trends["fan_percent"],
            trends.compute_handler_quantile(trends["damper_percent"]),
        )
        # A constant-volume unit has no box dampers and no pressure sensor.
        is_variable = ~np.isnan(np.fmax(damper, trends["duct_pressure_pa"]))
        observable = trends.is_steady & is_variable & ~np.isnan(speed)
        present = observable & (speed >= OPEN_PERCENT - 1)
        # At a fixed speed, the power falls only about half as fast as the airflow.
        share = np.minimum(trends.priced_flow_kg_s / plant.max_flow_kg_s[:, None], 1.0)
        fixed_cost = plant.fan_kw_at_max_flow[:, None] * (1 + share) / 2 * trends.price_per_kwh
        return Symptom(observable, present, speed, (fixed_cost - trends.fan_cost_per_h) * present)

    def _price_opposed_coils(self, rise_k: Array) -> Array:
        trends = self.trends
        heat_kw = CP * trends.priced_flow_kg_s * np.abs(rise_k)
        return np.asarray(heat_kw * (trends.preheat_price + trends.cooling_price))

    def _check_heating_leak(self) -> Symptom:
        trends, rise_k = self.trends, self.coil_rise_k
        is_warmed = self.conditions[12] | self.conditions[15] | self.conditions[8] & (rise_k > 0)
        # An active cooling coil hides a leak, unless the leak outweighs it.
        is_exposed = trends.is_steady & self.cooling_is_closed & ~np.isnan(rise_k)
        # In still air, a leak heats the sensor above all that surrounds it. So can the sun.
        is_still = trends.apply_delay(trends.fan_status == 0) & ((trends.hour + 4) % 24 < 10)
        ambient_c = np.fmax(np.fmax(trends.return_c, trends.outdoor_c), 20.0)
        still_k = trends["supply_temp_c"] - np.maximum(ambient_c, trends["mixed_temp_c"])
        is_heated = is_still & (still_k > _STILL_AIR_RISE_K)
        # After heating, a coil takes hours to cool in still air.
        is_heated &= np.diff(trends["supply_temp_c"], prepend=np.nan) > -0.1
        present = self.heating_is_closed & (is_warmed | trends.drop_transients(is_heated))
        observable = present | self.heating_is_closed & (is_exposed | is_still & ~np.isnan(still_k))
        cost = self._price_opposed_coils(rise_k) * (present & trends.is_running)
        return Symptom(observable, present, np.where(is_heated, still_k, rise_k), cost)

    def _check_cooling_leak(self) -> Symptom:
        trends, rise_k = self.trends, self.coil_rise_k
        is_cooled = self.conditions[5] | self.conditions[14] | self.conditions[8] & (rise_k < 0)
        present = self.cooling_is_closed & is_cooled
        # Chilled water cannot cool air that is as cold as itself.
        is_exposed = trends.is_steady & ~self.is_heating & (trends["mixed_temp_c"] > 12)
        observable = present | self.cooling_is_closed & is_exposed & ~np.isnan(rise_k)
        return Symptom(observable, present, -rise_k, self._price_opposed_coils(rise_k) * present)

    def _check_coil_output(self, name: str, sign: int) -> Symptom:
        """`sign` is 1 for the heating coil and -1 for the cooling coil."""
        trends, shortfall_k = self.trends, -sign * self.supply_error_k
        output_k, is_open = sign * self.coil_rise_k, trends[name] >= OPEN_PERCENT
        is_short = self.conditions[7 if sign > 0 else 13] & (shortfall_k > _SETPOINT_ERROR_K)
        is_inactive = trends.is_steady & is_open & (output_k < 1) & np.isnan(shortfall_k)
        if sign < 0:  # Cooling is locked out, and the rooms overheat.
            warm_k = trends.compute_handler_quantile(trends["temp_c"] - trends.comfort_max_c)
            is_inactive |= self.conditions[9] & (shortfall_k > _SETPOINT_ERROR_K) & (warm_k > 1)
        present = is_short | trends.drop_transients(is_inactive)
        is_known = ~np.isnan(np.fmax(shortfall_k, output_k))
        observable = present | trends.is_steady & (trends[name] > _ACTIVE_PERCENT) & is_known
        demand = fill_nan(output_k + fill_nan(shortfall_k, 0.0), 0.0)
        return Symptom(observable, present, trends["supply_temp_c"], demand=demand)

    def _check_overlap(self) -> Symptom:
        trends = self.trends
        heating, cooling = trends["heating_percent"], trends["cooling_percent"]
        is_active = np.maximum(heating, cooling) > _ACTIVE_PERCENT
        # Reheating air that was cooled to dry it is by design.
        observable = trends.is_steady & is_active & ~(trends.dew_point_c > _HUMID_DEW_POINT_C)
        percent = np.minimum(heating, cooling)
        present = trends.drop_transients(observable & (percent > _ACTIVE_PERCENT))
        # The overlap is not measured, so a coil is taken to give 15 K at full output.
        return Symptom(
            observable, present, percent, self._price_opposed_coils(0.15 * percent) * present
        )

    def _check_hunting(self) -> Symptom:
        trends = self.trends
        observable = trends.is_steady & ~np.isnan(trends.reversal_count)
        rate = self.compute_hourly_rate(np.fmax(trends.reversal_count, trends.state_change_count))
        is_swinging = self.compute_hourly_rate(trends.reversal_count) > MAX_STATE_CHANGES_PER_H
        present = observable & (self.conditions[4] | trends.drop_transients(is_swinging))
        return Symptom(observable, present, rate)

    def _check_supply_reset(self) -> Symptom:
        """The setpoint stays cold in cool weather, while many boxes reheat."""
        trends, site, setpoint_c = self.trends, self.trends.site, self.trends["supply_setpoint_c"]
        reheat_share = divide(
            site.sum_by_handler(trends.reheat_kw > 0), site.sum_by_handler(self.boxes.has_airflow)
        )
        is_planned = (
            trends.is_supervised & (site.plant.supply_max_c > site.plant.supply_min_c)[:, None]
        )
        observable = trends.is_steady & ~np.isnan(setpoint_c) & ~is_planned
        is_fixed = (compute_range(setpoint_c, observable) < 0.3) & (setpoint_c < _COLD_SETPOINT_C)
        observable &= ~is_fixed | (trends.outdoor_c < _MAX_DRY_OUTDOOR_C) & (reheat_share > 0.3)
        present = observable & is_fixed
        return Symptom(observable, present, setpoint_c, self.boxes.price_cold_supply() * present)

    def _check_pressure_reset(self) -> Symptom:
        """The setpoint stays constant while nearly every damper throttles."""
        trends, setpoint = self.trends, self.trends["duct_pressure_setpoint_pa"]
        damper = trends.compute_handler_quantile(trends["damper_percent"], 0.9)
        plant = trends.site.plant
        is_planned = trends.is_supervised & plant.controls_duct_pressure[:, None]
        observable = trends.is_steady & ~np.isnan(setpoint) & ~is_planned
        is_fixed = compute_range(setpoint, observable) < 0.02 * setpoint
        observable &= ~is_fixed | (damper < 70) & (setpoint > 5 * PRESSURE_ERROR_PA)
        present = observable & is_fixed
        # The pressure across a damper falls as its opening squared, and is half of the fan's.
        cost = trends.fan_cost_per_h * (1 - (damper / 90) ** 2) / 2
        return Symptom(observable, present, damper, cost * present)

    def _check_supply_range(self) -> Symptom:
        trends, plant, supply_c = self.trends, self.trends.site.plant, self.trends["supply_temp_c"]
        low_c = np.minimum(_EXTREME_SUPPLY_C[0], plant.supply_min_c - 2)[:, None]
        high_c = np.maximum(_EXTREME_SUPPLY_C[1], plant.supply_max_c + 2)[:, None]
        # A unit that heats the building can be set to supply hot air, within reason.
        high_c = np.fmax(high_c, np.minimum(trends["supply_setpoint_c"] + 3, high_c + 5))
        observable = trends.is_steady & ~np.isnan(supply_c)
        present = trends.drop_transients(observable & ((supply_c < low_c) | (supply_c > high_c)))
        excess_k = np.maximum(supply_c - fill_nan(trends.return_c, plant.supply_max_c[:, None]), 0)
        cost = CP * trends.priced_flow_kg_s * excess_k * trends.preheat_price
        return Symptom(observable, present, supply_c, cost * present)
