"""The fifteen air handler fault conditions of ASHRAE Guideline 36, section 5.16.14.

They are evaluated on step means. The mixed and supply air sensors serve as each coil's entering
and leaving sensors, as the guideline allows.
"""

from dataclasses import dataclass
from functools import cached_property
from math import hypot

import numpy as np
from scipy.ndimage import uniform_filter1d

from building_models.arrays import Array, Mask, clip_array, fill_nan
from building_models.diagnostics.trends import CLOSED_PERCENT, OPEN_PERCENT, Trends, divide
from building_models.times import HOUR_S

# The guideline's default tolerances, with a local outdoor sensor.
FAN_RISE_K, MIN_MIXING_DIFFERENCE_K = 1.0, 6.0
SUPPLY_ERROR_K, RETURN_ERROR_K, MIXED_ERROR_K, OUTDOOR_ERROR_K = 1.0, 1.0, 3.0, 1.0
FRACTION_ERROR, SPEED_ERROR_PERCENT, PRESSURE_ERROR_PA = 0.3, 5.0, 25.0
MAX_STATE_CHANGES_PER_H = 7
COIL_ERROR_K = hypot(SUPPLY_ERROR_K, MIXED_ERROR_K)
_MIN_MEASURABLE_K = 3.0  # between outdoor and return air, for a fraction that is logged for hours
FULL_SPEED_PERCENT = OPEN_PERCENT - SPEED_ERROR_PERCENT


@dataclass(frozen=True)
class HandlerState:
    """Quantities derived from the air handlers' signals, each shaped (handlers, steps)."""

    trends: Trends

    @cached_property
    def is_heating(self) -> Mask:
        return self.trends["heating_percent"] > CLOSED_PERCENT

    @cached_property
    def is_cooling(self) -> Mask:
        return self.trends["cooling_percent"] > CLOSED_PERCENT

    @cached_property
    def heating_is_closed(self) -> Mask:
        return self.trends.apply_delay(self.trends["heating_percent"] <= CLOSED_PERCENT)

    @cached_property
    def cooling_is_closed(self) -> Mask:
        return self.trends.apply_delay(self.trends["cooling_percent"] <= CLOSED_PERCENT)

    @cached_property
    def operating_state(self) -> Array:
        """1 heating, 2 free cooling, 3 cooling on all outdoor air, 4 other cooling, 5 other."""
        is_open = self.trends["outdoor_damper_percent"] >= OPEN_PERCENT
        is_unknown = np.isnan(self.trends["cooling_percent"]) & ~self.is_heating
        cases = self.is_heating & self.is_cooling | is_unknown, self.is_heating, ~self.is_cooling
        return np.select([*cases, is_open], [5.0, 1.0, 2.0, 3.0], 4.0)

    @cached_property
    def coil_rise_k(self) -> Array:
        return self.trends["supply_temp_c"] - self.trends["mixed_temp_c"] - FAN_RISE_K

    @cached_property
    def supply_error_k(self) -> Array:
        return self.trends["supply_temp_c"] - self.trends["supply_setpoint_c"]

    @cached_property
    def mixing_difference_k(self) -> Array:
        return self.trends.outdoor_c - self.trends.return_c

    @cached_property
    def outdoor_fraction(self) -> Array:
        trends = self.trends
        return divide(trends["mixed_temp_c"] - trends.return_c, self.mixing_difference_k)

    @cached_property
    def can_measure_fraction(self) -> Mask:
        is_distinct = np.abs(self.mixing_difference_k) >= _MIN_MEASURABLE_K
        return self.trends.is_steady & is_distinct & ~np.isnan(self.outdoor_fraction)

    @cached_property
    def required_fraction(self) -> Array:
        return self._compute_required_fraction(self.trends.priced_flow_kg_s)

    def _compute_required_fraction(self, flow_kg_s: Array) -> Array:
        """Return the highest minimum intake that the document allows, as a share of `flow_kg_s`."""
        plant = self.trends.site.plant
        documented_kg_s = plant.outdoor_fraction * plant.max_flow_kg_s
        required_kg_s = np.fmax(documented_kg_s, plant.outdoor_air_range_kg_s[:, 1])[:, None]
        return np.asarray(np.fmin(divide(required_kg_s, flow_kg_s), 1.0))

    def compute_ideal_fraction(self, flow_kg_s: Array) -> Array:
        """Return the outdoor fraction of a working economizer that supplies `flow_kg_s`."""
        trends, difference_k = self.trends, self.mixing_difference_k
        is_enabled = trends.outdoor_c < trends.site.plant.economizer_below_c[:, None]
        free = divide(trends.supply_c - FAN_RISE_K - trends.return_c, difference_k)
        free = np.where(is_enabled & (difference_k < 0), free, 0.0)
        return clip_array(free, self._compute_required_fraction(flow_kg_s) * trends.is_serving, 1.0)

    def compute_hourly_rate(self, counts: Array) -> Array:
        steps_per_h = HOUR_S / self.trends.step_s
        mean = uniform_filter1d(fill_nan(counts, 0.0), max(round(steps_per_h), 1))
        return np.asarray(np.round(mean * steps_per_h, 6))

    @cached_property
    def conditions(self) -> dict[int, Mask]:
        """Where each numbered condition holds in its operating states, after both delays."""
        trends, rise_k, error_k = self.trends, self.coil_rise_k, self.supply_error_k
        mixed_c, return_c, outdoor_c = trends["mixed_temp_c"], trends.return_c, trends.outdoor_c
        lowest_c = np.minimum(return_c - RETURN_ERROR_K, outdoor_c - OUTDOOR_ERROR_K)
        highest_c = np.maximum(return_c + RETURN_ERROR_K, outdoor_c + OUTDOOR_ERROR_K)
        free_error_k = outdoor_c + FAN_RISE_K - trends["supply_setpoint_c"]
        deficit_pa = trends["duct_pressure_setpoint_pa"] - trends["duct_pressure_pa"]
        can_mix = np.abs(self.mixing_difference_k) >= MIN_MIXING_DIFFERENCE_K
        fraction_error = np.abs(self.outdoor_fraction - self.required_fraction)
        is_full_speed = trends["fan_percent"] >= FULL_SPEED_PERCENT
        change_rate = self.compute_hourly_rate(trends.state_change_count)
        rules = {
            1: ((), (deficit_pa > PRESSURE_ERROR_PA) & is_full_speed),
            2: ((), mixed_c + MIXED_ERROR_K < lowest_c),
            3: ((), mixed_c - MIXED_ERROR_K > highest_c),
            4: ((), change_rate > MAX_STATE_CHANGES_PER_H),
            5: ((1,), rise_k <= -SUPPLY_ERROR_K - MIXED_ERROR_K),
            6: ((1, 4), can_mix & (fraction_error > FRACTION_ERROR)),
            7: ((1,), (error_k < -SUPPLY_ERROR_K) & (trends["heating_percent"] >= OPEN_PERCENT)),
            8: ((2,), np.abs(rise_k) > COIL_ERROR_K),
            9: ((2,), free_error_k > OUTDOOR_ERROR_K + SUPPLY_ERROR_K),
            10: ((3,), np.abs(mixed_c - outdoor_c) > hypot(MIXED_ERROR_K, OUTDOOR_ERROR_K)),
            11: ((3,), free_error_k < -OUTDOOR_ERROR_K - SUPPLY_ERROR_K),
            12: ((2, 3, 4), rise_k >= SUPPLY_ERROR_K + MIXED_ERROR_K),
            13: ((3, 4), (error_k > SUPPLY_ERROR_K) & (trends["cooling_percent"] >= OPEN_PERCENT)),
            14: ((1, 2), -rise_k >= COIL_ERROR_K),
            15: ((2, 3, 4), rise_k >= COIL_ERROR_K),
        }
        return {
            number: trends.drop_transients(
                holds & trends.is_steady & (np.isin(self.operating_state, states) | (not states))
            )
            for number, (states, holds) in rules.items()
        }
