"""The symptoms of each box fault in one day's trends. Arrays are (zones, steps), unless noted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from building_models.arrays import Array, Mask, fill_nan
from building_models.diagnostics.conditions import FULL_SPEED_PERCENT
from building_models.diagnostics.trends import (
    CLOSED_PERCENT,
    OPEN_PERCENT,
    Symptom,
    Trends,
    compute_quantile,
    compute_range,
    divide,
)
from building_models.measurements.box_output import STEADY_FLOW_SHARE
from building_models.site.envelope import SETPOINTS
from building_models.times import HOUR_S
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

MIN_GROUP_SIZE = 3  # Fewer boxes with one symptom have separate faults.
_FLOW_TOLERANCE, _FLOW_ERROR_SHARE = 0.2, 0.05  # of the setpoint, and of the rating
_SATURATED_PERCENT, _HEATING_PERCENT = 95.0, 70.0
_LEAK_RISE_K, _FAILED_RISE_K = 5.0, 2.0
_MAX_DUCT_GAIN_K, _MAX_DUCT_LOSS_K = 3.5, 2.0
_COLD_ROOM_K, _MAX_WARM_UP_S = 1.5, 6 * HOUR_S
_HEAT_LOCKOUT_ABOVE_C = 13.0  # A boiler may be off on purpose in warmer weather.
_OUTLIER_K, _SERVED_TOLERANCE_K = 3.0, 0.6
_FAN_OFF_FLOW_SHARE = 0.1
_RESET_RANGE_K = 3.0  # the supply air reset that is priced
_DESIGN_DIFFERENCE_K, _UNEXPLAINED_SHARE = 10.0, 0.25


@dataclass(frozen=True)
class BoxChecks:
    trends: Trends

    @cached_property
    def symptoms(self) -> dict[str, Symptom]:
        """By kind. A cause that many boxes share is the air handler's."""
        failed, supply_failed = self._check_reheat_output()
        return {
            "damper_stuck": self._check_damper(),
            "airflow_starved": self._starved,
            "reheat_leaking": self._check_reheat_leak(),
            "reheat_failed": failed,
            "reheat_supply_failed": supply_failed,
            "setpoint_outlier": self._check_setpoints(),
            "airflow_sensor_offset": self._check_flow_sensor(),
            "rogue_zone": self._check_requests(),
            "unexplained_load": self._check_residual(),
            "supply_sensor_offset": self._check_supply_sensor(),
        }

    @cached_property
    def max_flow_kg_s(self) -> Array:
        return self.trends.site.boxes.max_flow_kg_s[:, None]

    @cached_property
    def _is_steady(self) -> Mask:
        return self.trends.expand_to_zones(self.trends.is_steady)

    @cached_property
    def has_airflow(self) -> Mask:
        return self._is_steady & (self.trends.flow_kg_s >= STEADY_FLOW_SHARE * self.max_flow_kg_s)

    @cached_property
    def _is_unheated(self) -> Mask:
        """Where the discharge sensor should read the supply air."""
        trends, boxes = self.trends, self.trends.site.boxes
        has_no_coil = ((boxes.reheat_max_kw == 0) | boxes.has_radiator)[:, None]
        is_closed = trends.apply_delay(trends["reheat_percent"] <= CLOSED_PERCENT) | has_no_coil
        is_sensed = trends.apply_delay(self.has_airflow) & ~np.isnan(trends["discharge_temp_c"])
        return np.asarray(is_closed & is_sensed & (boxes.series_fan_kg_s == 0)[:, None])

    @cached_property
    def _discharge_rise_k(self) -> Array:
        trends = self.trends
        return trends["discharge_temp_c"] - trends.expand_to_zones(trends["supply_temp_c"])

    @cached_property
    def _unheated_rise_k(self) -> Array:
        """(zones, 1): duct gain, sensor errors and any leak."""
        is_sampled = self.trends.count_hours(self._is_unheated) >= 0.5
        return compute_quantile(self._discharge_rise_k, mask=self._is_unheated & is_sampled)

    @cached_property
    def _coil_rise_k(self) -> Array:
        """The discharge temperature above that of the air handler's unheated boxes."""
        trends = self.trends
        offset_k = trends.compute_handler_quantile(self._unheated_rise_k)
        count = trends.site.sum_by_handler(~np.isnan(self._unheated_rise_k))
        offset_k = np.where(count >= MIN_GROUP_SIZE, offset_k, np.minimum(offset_k, 0.0))
        peers_c = np.where(self._is_unheated, trends["discharge_temp_c"], np.nan)
        inlet_c = fill_nan(
            trends["supply_temp_c"] + fill_nan(offset_k, 0.0),
            trends.compute_handler_quantile(peers_c),
        )
        return trends["discharge_temp_c"] - trends.expand_to_zones(inlet_c)

    @cached_property
    def _supply_difference_k(self) -> Array:
        trends = self.trends
        return np.maximum(trends["temp_c"] - trends.expand_to_zones(trends.supply_c), 0.0)

    def _price_airflow(self, flow_kg_s: Array) -> Array:
        """Return the hourly cost of moving, cooling and reheating a surplus `flow_kg_s`."""
        trends = self.trends
        cooling_kw = CP * flow_kg_s * self._supply_difference_k
        return np.asarray(
            flow_kg_s * trends.airflow_price
            + cooling_kw * trends.removal_price
            + np.minimum(cooling_kw, trends.reheat_kw) * trends.reheat_price
        )

    @cached_property
    def _flow_error(self) -> Array:
        """The airflow's distance from its setpoint, as a multiple of the tolerance."""
        setpoint = self.trends["flow_setpoint_kg_s"]
        tolerance = np.maximum(
            _FLOW_TOLERANCE * setpoint, 2 * _FLOW_ERROR_SHARE * self.max_flow_kg_s
        )
        return np.asarray((self.trends["flow_kg_s"] - setpoint) / tolerance)

    def _check_damper(self) -> Symptom:
        trends, rating = self.trends, self.max_flow_kg_s
        flow, setpoint = trends["flow_kg_s"], trends["flow_setpoint_kg_s"]
        damper, minimum = trends["damper_percent"], trends.site.boxes.min_flow_kg_s[:, None]
        # A closed damper leaks a little, and a box cannot control below its sensor's range.
        is_high = (self._flow_error > 1) & (flow > 0.3 * rating) & ~(damper >= _SATURATED_PERCENT)
        is_high |= np.isnan(setpoint) & (damper == 0) & (flow > minimum + 0.3 * rating)
        is_low = (self._flow_error < -1) & (damper < 0.9 * _SATURATED_PERCENT)
        is_low &= ~(compute_range(damper, self._is_steady) > 5)  # a position that does not move
        is_shut = (self._flow_error < -1) & (flow < _FLOW_ERROR_SHARE * rating)
        is_shut &= trends.expand_to_zones(trends.compute_handler_quantile(flow / rating)) > 0.1
        present = trends.drop_transients(self._is_steady & (is_high | is_low | is_shut))
        # A stuck damper also matches its setpoint at times, but not across a range of airflows.
        is_tracking = self._is_steady & (np.abs(self._flow_error) <= 1)
        is_tracking |= self._is_steady & np.isnan(setpoint) & (damper > 0) & (damper < OPEN_PERCENT)
        moves = compute_range(flow, is_tracking) > 0.25 * rating
        is_working = is_tracking & (moves | (flow <= minimum + 0.1 * rating))
        excess_kg_s = np.maximum(flow - fill_nan(setpoint, minimum), 0.0)
        cost = self._price_airflow(excess_kg_s) * present
        return Symptom(present | is_working, present, 100 * flow / rating, cost)

    @cached_property
    def _starved(self) -> Symptom:
        trends = self.trends
        flow, setpoint = trends["flow_kg_s"], trends["flow_setpoint_kg_s"]
        damper = trends["damper_percent"]
        is_short = self._is_steady & (self._flow_error < -1) & ~(damper < _SATURATED_PERCENT)
        is_saturated = self._is_steady & np.isnan(setpoint) & (damper >= OPEN_PERCENT)
        is_saturated &= (flow < 0.7 * self.max_flow_kg_s) | (trends.count_hours(is_saturated) > 16)
        present = trends.drop_transients(is_short) | trends.drop_transients(
            is_saturated, 3 * HOUR_S
        )
        observable = self._is_steady & ~np.isnan(flow + fill_nan(setpoint, damper))
        percent = 100 * divide(flow, fill_nan(setpoint, self.max_flow_kg_s))
        return Symptom(observable, present, percent, demand=fill_nan(setpoint, flow))

    def find_starved_group(self) -> tuple[Mask, Mask]:
        """Return the steps in which an air handler starves several boxes, and the starved zones."""
        trends, starved = self.trends, self._starved
        zones = trends.count_hours(starved.present) >= 1
        count = trends.site.sum_by_handler(starved.present & zones)
        is_many = count >= 0.25 * trends.site.sum_by_handler(starved.observable)
        is_limited = is_many | (trends["fan_percent"] >= FULL_SPEED_PERCENT)
        return (count >= MIN_GROUP_SIZE) & is_limited, zones[:, 0]

    def _check_reheat_leak(self) -> Symptom:
        trends, boxes, rise_k = self.trends, self.trends.site.boxes, self._coil_rise_k
        has_coil = ((boxes.reheat_max_kw > 0) & ~boxes.has_radiator)[:, None]
        is_closed = trends.apply_delay(trends["reheat_percent"] <= CLOSED_PERCENT)
        observable = has_coil & is_closed & trends.apply_delay(self.has_airflow) & ~np.isnan(rise_k)
        is_warm = observable & (rise_k > _LEAK_RISE_K)
        # A box's own fan mixes in room air. Many such boxes are a design, even if undocumented.
        is_mixed = is_warm & ~(trends["discharge_temp_c"] > trends["temp_c"] + 2)
        count = trends.site.sum_by_handler(trends.count_hours(is_mixed) >= 1)
        is_common = count >= np.maximum(0.2 * trends.site.sum_by_handler(has_coil), MIN_GROUP_SIZE)
        has_fan = boxes.heats_without_supply_air[:, None] | trends.expand_to_zones(is_common)
        observable &= ~(is_mixed & has_fan)
        present = trends.drop_transients(is_warm & observable)
        cost = CP * trends.flow_kg_s * rise_k * (trends.reheat_price + trends.removal_price)
        return Symptom(observable, present, rise_k, cost * present)

    def _check_reheat_output(self) -> tuple[Symptom, Symptom]:
        """Return the symptoms of one box's failed coil, and of heat that fails at most boxes."""
        trends, boxes, rise_k = self.trends, self.trends.site.boxes, self._coil_rise_k
        valve = np.where((boxes.reheat_max_kw > 0)[:, None], trends["reheat_percent"], np.nan)
        has_rise = ~np.isnan(rise_k) & ~boxes.has_radiator[:, None]
        is_sensed = has_rise & (self.has_airflow | self._is_steady & np.isnan(trends.flow_kg_s))
        rated_k = divide(boxes.reheat_max_kw[:, None] * valve / 100, CP * trends.flow_kg_s)
        is_cold = trends.drop_transients(
            is_sensed
            & (valve >= _HEATING_PERCENT)
            & (rise_k < np.fmin(_FAILED_RISE_K, rated_k / 4))
        )
        is_working = is_sensed & (valve > CLOSED_PERCENT) & (rise_k > 2 * _FAILED_RISE_K)
        room_is_cold, room_is_held = self._check_room_response(np.where(has_rise, np.nan, valve))
        is_cold, is_working = is_cold | room_is_cold, is_working | room_is_held
        cold_count, working_count = map(trends.site.sum_by_handler, (is_cold, is_working))
        is_common = (cold_count >= MIN_GROUP_SIZE) & (cold_count > 3 * working_count)
        is_expected = ~(trends.outdoor_c > _HEAT_LOCKOUT_ABOVE_C)
        # In warm weather, one cold coil is a fault only if heat is shown to be available.
        is_shared = (trends.site.sum_by_handler(trends.count_hours(is_cold) > 0) > 1) & ~is_expected
        is_shared &= (working_count == 0).all(axis=0)
        is_own = is_cold & ~trends.expand_to_zones(is_common | is_shared)
        excess_kg_s = np.maximum(trends.flow_kg_s - boxes.min_flow_kg_s[:, None], 0.0)
        cost = self._price_airflow(excess_kg_s) * is_own
        is_common &= is_expected
        return Symptom(is_own | is_working, is_own, valve, cost), Symptom(
            is_common | (working_count > cold_count),
            is_common,
            cold_count,
            zones=(is_cold & trends.expand_to_zones(is_common)).any(axis=1),
        )

    def _check_room_response(self, valve: Array) -> tuple[Mask, Mask]:
        """Return where heat fails and where it works, from the room and the model alone."""
        trends, temp_c = self.trends, self.trends["temp_c"]
        can_heat = self.has_airflow | trends.site.boxes.heats_without_supply_air[:, None]
        target_c = self._get_setpoint_c("heating_setpoint_c", trends.comfort_min_c)
        is_open = trends.drop_transients(can_heat & (valve >= _SATURATED_PERCENT), 3 * HOUR_S)
        missing_share = divide(
            compute_quantile(-trends.residual_kw, mask=is_open),
            compute_quantile(trends.reheat_kw, mask=is_open),
        )
        peers_c = trends.expand_to_zones(trends.compute_handler_quantile(temp_c))
        # An undersized coil also leaves the room cold, but warmer than a room that has no heat.
        is_lagging = temp_c < np.minimum(target_c, peers_c) - 2 * _COLD_ROOM_K
        is_cold = (temp_c < target_c - _COLD_ROOM_K / 2) & (missing_share > 0.7) | is_lagging
        is_held = can_heat & (valve > 10) & (valve < _SATURATED_PERCENT)
        is_held &= temp_c > target_c - _COLD_ROOM_K
        return trends.drop_transients(is_open & is_cold, _MAX_WARM_UP_S), is_held

    def _check_setpoints(self) -> Symptom:
        """A setpoint is an outlier if it is far from both the comfort band and the other zones'."""
        trends, site, temp_c = self.trends, self.trends.site, self.trends["temp_c"]
        observable = present = np.zeros(temp_c.shape, np.bool_)
        value_c, cost = np.full(temp_c.shape, np.nan), np.zeros(temp_c.shape)
        conductance = site.thermal.loss_conductance_kw_k + site.wall_conductance_kw_k
        conductance = conductance[:, None] + CP * fill_nan(trends.flow_kg_s, 0.0)
        limits = zip(
            site.use.occupied_c.T, (trends.comfort_min_c, trends.comfort_max_c), strict=True
        )
        # `sign` makes a larger value one that takes more energy.
        for name, sign, (band_c, posted_c) in zip(SETPOINTS, (1, -1), limits, strict=True):
            setpoint, band = (
                sign * trends[name],
                np.maximum(sign * band_c[:, None], sign * posted_c),
            )
            peers = compute_quantile(setpoint.T).T if len(setpoint) >= MIN_GROUP_SIZE else band
            is_tight = setpoint > np.maximum(band, peers) + _OUTLIER_K
            is_slack = setpoint < np.minimum(sign * posted_c, peers) - _OUTLIER_K - 1
            is_slack &= trends.is_scheduled & (sign * (temp_c - posted_c) < -_COLD_ROOM_K)
            is_slack &= ~(trends["occupied"] == 0) & ~(trends["occupancy"] == 0)
            is_outlier = (is_tight | is_slack) & ~self._matches_served(name)
            is_outlier = trends.drop_transients(is_outlier, 2 * HOUR_S)
            observable = observable | is_outlier | ~np.isnan(setpoint) & trends.is_scheduled
            present, value_c = present | is_outlier, np.where(is_outlier, trends[name], value_c)
            excess_kw = (
                conductance * np.maximum(sign * temp_c - band, 0.0) * (is_tight & is_outlier)
            )
            if sign > 0:
                cost += np.fmin(excess_kw, trends.reheat_kw) * trends.reheat_price
            else:
                cost += self._price_airflow(fill_nan(excess_kw, 0.0) / CP / _DESIGN_DIFFERENCE_K)
        return Symptom(observable, present, value_c, cost * present)

    def _get_setpoint_c(self, name: str, default_c: Array) -> Array:
        """Return the logged setpoint, or else the served one, which may be a standby's."""
        return fill_nan(fill_nan(self.trends[name], self.trends.served[name]), default_c)

    def _matches_served(self, name: str) -> Mask:
        """Return where the logged setpoint is one that zoneflow served at about that time."""
        served_c, size = self.trends.served[name], 2 * self.trends.delay_steps + 1
        low_c = minimum_filter1d(fill_nan(served_c, np.inf), size) - _SERVED_TOLERANCE_K
        high_c = maximum_filter1d(fill_nan(served_c, -np.inf), size) + _SERVED_TOLERANCE_K
        return np.asarray((low_c <= self.trends[name]) & (self.trends[name] <= high_c))

    def _check_flow_sensor(self) -> Symptom:
        trends = self.trends
        share = trends["flow_kg_s"] / self.max_flow_kg_s
        is_measured = ~np.isnan(
            np.fmax.reduce([trends[n] for n in ("running", "fan_percent", "duct_pressure_pa")])
        )
        is_off = is_measured & (trends.fan_status == 0) & ~(trends["fan_percent"] > CLOSED_PERCENT)
        # If most boxes have airflow, the fan's status is wrong.
        is_off &= trends.compute_handler_quantile(share) < _FAN_OFF_FLOW_SHARE
        observable = trends.expand_to_zones(trends.apply_delay(is_off)) & ~np.isnan(share)
        present = trends.drop_transients(observable & (share > 1.5 * _FAN_OFF_FLOW_SHARE))
        return Symptom(observable, present, 100 * share)

    def _check_requests(self) -> Symptom:
        """Guideline 36 calls a zone rogue if it makes reset requests in 70% of its hours."""
        trends, site, temp_c = self.trends, self.trends.site, self.trends["temp_c"]
        excess_k = temp_c - self._get_setpoint_c("cooling_setpoint_c", trends.comfort_max_c)
        modulates = (site.boxes.min_flow_kg_s < 0.8 * site.boxes.max_flow_kg_s)[:, None]
        is_saturated = modulates & (trends["flow_kg_s"] >= 0.9 * self.max_flow_kg_s)
        needs_cooling = (excess_k > 1.7) | is_saturated & (excess_k > -0.25)
        is_coldest = trends["supply_temp_c"] < site.plant.supply_min_c[:, None] + 2
        has_pressure = ~np.isnan(trends["duct_pressure_setpoint_pa"])
        needs_pressure = trends["damper_percent"] >= _SATURATED_PERCENT
        is_used = self._is_steady & trends.is_scheduled & ~np.isnan(excess_k)
        requests = is_used & (needs_cooling | needs_pressure & trends.expand_to_zones(has_pressure))
        request_count, used_count = site.sum_by_handler(requests), site.sum_by_handler(is_used)
        is_few = request_count <= np.maximum(0.1 * used_count, 1)
        observable = is_used & trends.expand_to_zones(is_few & (used_count >= MIN_GROUP_SIZE))
        is_chilling = needs_cooling & trends.expand_to_zones(is_coldest)
        observable &= ~needs_cooling | is_chilling
        present = observable & requests
        chill_cost = trends.expand_to_zones(self.price_cold_supply())
        fan_cost = 0.2 * trends.expand_to_zones(trends.fan_cost_per_h)  # at a fifth more pressure
        cost = np.where(is_chilling, chill_cost, fan_cost) * present
        cost = divide(cost, trends.expand_to_zones(request_count))
        percent = 100 * divide(trends.count_hours(present), trends.count_hours(observable))
        return Symptom(
            observable, present, percent, cost, demand=fill_nan(trends.outdoor_c, 0) + 10
        )

    def price_cold_supply(self, difference_k: Array | float = _RESET_RANGE_K) -> Array:
        """Return the hourly cost of the reheat that warmer supply air would save, by handler."""
        trends = self.trends
        saved_kw = np.fmin(CP * trends.flow_kg_s * difference_k, trends.reheat_kw)
        return trends.site.sum_by_handler(saved_kw * (trends.reheat_price + trends.removal_price))

    def _check_residual(self) -> Symptom:
        """Compare the day's mean residual with other zones', relative to the box's capacity."""
        trends = self.trends
        is_known = ~np.isnan(trends.residual_kw)
        observable = is_known & (trends.count_hours(is_known) >= 18)
        total_kw = np.where(observable, trends.residual_kw, 0.0).sum(axis=1, keepdims=True)
        capacity_kw = CP * self.max_flow_kg_s * _DESIGN_DIFFERENCE_K
        share = divide(total_kw, observable.sum(axis=1, keepdims=True) * capacity_kw)
        if len(share) >= MIN_GROUP_SIZE:  # An error in the weather or the schedule is common.
            share = share - compute_quantile(share.T)
        present = observable & (np.abs(share) > _UNEXPLAINED_SHARE)
        mean_kw = share * capacity_kw
        heat_cost = np.minimum(-mean_kw, trends.reheat_kw) * trends.reheat_price
        cost = np.where(share > 0, mean_kw * trends.removal_price, heat_cost)
        return Symptom(observable, present, mean_kw, cost * present)

    def _check_supply_sensor(self) -> Symptom:
        """Compare the supply air sensor with the discharge sensors of the unheated boxes."""
        trends, rise_k = self.trends, self._unheated_rise_k
        count = trends.site.sum_by_handler(~np.isnan(rise_k))
        low_count = trends.site.sum_by_handler(rise_k < -_MAX_DUCT_LOSS_K)
        # Ducts lose heat only from air that is warmer than the rooms.
        reads_high = (low_count >= 2) & (low_count > count / 2)
        reads_high = reads_high & ~(trends["supply_temp_c"] > trends.return_c + 5)
        lowest_k = trends.compute_handler_quantile(rise_k, 0.1)
        reads_low = (count >= MIN_GROUP_SIZE) & (lowest_k > _MAX_DUCT_GAIN_K)
        is_sampled = trends.site.sum_by_handler(self._is_unheated) > 0
        observable = (count >= 2) & is_sampled & ~np.isnan(trends["supply_temp_c"])
        offset_k = -trends.compute_handler_quantile(rise_k)
        too_cold_k = trends.expand_to_zones(np.fmax(offset_k, 0.0))
        # Air that is warmer than intended takes more airflow to cool the rooms.
        too_warm_share = np.fmax(-offset_k, 0.0) / _DESIGN_DIFFERENCE_K
        cost = self.price_cold_supply(too_cold_k) + too_warm_share * trends.fan_cost_per_h
        return Symptom(observable, observable & (reads_high | reads_low), offset_k, cost)
