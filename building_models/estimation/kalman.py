"""A Kalman filter for each zone's air temperature, mass temperature and unmeasured load.

The load has a transient part, which decays, and a persistent part, which absorbs model bias. Zones
are filtered separately, with their neighbours' estimates as inputs, so the cost is linear.
"""

import math
from dataclasses import dataclass, fields
from datetime import datetime

import numpy as np

from building_models.arrays import Array, Mask
from building_models.compiled import exact_kernel, make_empty
from building_models.site.site import Site
from building_models.thermal.heat_balance import HeatBalance, ZoneInputs
from building_models.times import DAY_S, HOUR_S
from solver.compiled import clip, larger
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

_GAIN, _FLOW, _REHEAT = map(
    [field.name for field in fields(ZoneInputs)].index, ("gain_kw", "flow_kg_s", "reheat_kw")
)
AIR, MASS, TRANSIENT, PERSISTENT = range(4)
TRANSIENT_TIME_CONSTANT_S = 1.5 * HOUR_S

# Standard deviations. Drifts grow with the root of time.
SENSOR_K = 0.05
START_K = 1.5
AIR_DRIFT_K_H = 0.2
UNMETERED_DRIFT_K_H = 1.0  # where flow or reheat is not measured, and its loop is assumed
MASS_DRIFT_K_H = 0.1
TRANSIENT_KW_M2 = 0.004
PERSISTENT_KW_M2 = 0.002
PERSISTENT_DRIFT_KW_M2_DAY = 0.002
MAX_LOAD_KW_M2 = 0.1
MAX_INNOVATION_SIGMAS = 4.0  # A larger innovation is treated as a step change, not a trend.


@dataclass(frozen=True, eq=False)
class KalmanEstimate:
    time: datetime
    mean: Array  # (zones, 4), in C and kW
    covariance: Array  # (zones, 4, 4)


def build_initial_covariance(site: Site) -> Array:
    area_m2 = site.use.area_m2
    start_k = np.full(len(area_m2), START_K)
    deviations = np.column_stack(
        [start_k, start_k, TRANSIENT_KW_M2 * area_m2, PERSISTENT_KW_M2 * area_m2]
    )
    return np.asarray(deviations[:, :, None] ** 2 * np.eye(4))


def forecast_load_kw(mean: Array, after_s: Array) -> Array:
    """Return the unmeasured load at `after_s` seconds from now, shaped (zones, times)."""
    return mean[:, PERSISTENT, None] + mean[:, TRANSIENT, None] * np.exp(
        -after_s / TRANSIENT_TIME_CONSTANT_S
    )


class KalmanFilter:
    """Advances a copy of `estimate` in place. The caller sets `time`."""

    def __init__(self, site: Site, estimate: KalmanEstimate) -> None:
        self._site, self._balance, thermal = site, HeatBalance(site), site.thermal
        zone_count = len(site.zone_ids)  # A kernel checks no shapes, but `reshape` does.
        self.time, self.mean = (
            estimate.time,
            estimate.mean.reshape(zone_count, 4).astype(float, "C"),
        )
        self._covariance = estimate.covariance.reshape(zone_count, 4, 4).astype(float, "C")
        self._jacobian, self._scratch = np.empty((2, 4, 4))
        self._zones = np.array(
            [
                site.use.area_m2,
                thermal.air_capacity_kj_k,
                thermal.mass_capacity_kj_k,
                thermal.mass_conductance_kw_k,
                thermal.loss_conductance_kw_k + site.wall_conductance_kw_k,
            ],
            np.float64,
        )

    def get_estimate(self) -> KalmanEstimate:
        return KalmanEstimate(self.time, self.mean.copy(), self._covariance.copy())

    def predict_step(self, inputs: Array, seconds: float) -> None:
        """Advance x by the heat balance, and P to F P F' + Q. See `stack_zone_inputs`."""
        mean, decay, loaded = (
            self.mean,
            math.exp(-seconds / TRANSIENT_TIME_CONSTANT_S),
            inputs.copy(),
        )
        loaded[_GAIN, :, 0] += decay * mean[:, TRANSIENT] + mean[:, PERSISTENT]
        outputs = self._balance.integrate_steps((mean[:, AIR], mean[:, MASS]), loaded, seconds)
        work = self._jacobian, self._scratch
        _predict_zones(mean, self._covariance, loaded, outputs, self._zones, *work, seconds, CP)

    def correct_state(self, index: int, sensed_c: Array) -> None:
        """Apply the measurement update for state `index` (AIR or MASS). NaN is no measurement."""
        sensed_c = np.ascontiguousarray(sensed_c)
        _correct_zones(self.mean, self._covariance, sensed_c, self._zones, self._scratch, index)

    def reset_zones(self, zones: Mask, temp_c: Array, mass_temp_c: Array) -> None:
        """Reinitialize `zones` at these temperatures, with no load."""
        self.mean[zones] = np.column_stack([temp_c, mass_temp_c, np.zeros((len(zones), 2))])[zones]
        self._covariance[zones] = build_initial_covariance(self._site)[zones]
        self._covariance[zones, AIR, AIR] = SENSOR_K**2


@exact_kernel(*make_empty(2, 3, 3, 3, 2, 2, 2), 1.0, 1.0)
def _predict_zones(mean: Array, covariance: Array, inputs: Array, outputs: Array, zones: Array,
                   jacobian: Array, product: Array, seconds: float,
                   cp: float) -> None:  # fmt: skip
    """`inputs` and `outputs` are those of the heat balance's step."""
    decay = math.exp(-seconds / TRANSIENT_TIME_CONSTANT_S)
    for z in range(len(mean)):
        area_m2, air_rate, mass_rate = zones[0, z], zones[1, z] / seconds, zones[2, z] / seconds
        retention = mass_rate / larger(mass_rate + zones[3, z], 1e-300)
        to_mass = zones[3, z] * retention
        total = air_rate + to_mass + zones[4, z] + cp * outputs[2, z, 0]
        for j, term in enumerate((air_rate, to_mass, decay, 1.0)):
            jacobian[AIR, j], jacobian[MASS, j] = term / total, (1 - retention) * term / total
            jacobian[TRANSIENT, j] = jacobian[PERSISTENT, j] = 0.0
        jacobian[MASS, MASS] += retention
        jacobian[TRANSIENT, TRANSIENT], jacobian[PERSISTENT, PERSISTENT] = decay, 1.0
        # Load and mass noise enter before the step, so they affect the air. Air noise comes last.
        transient_kw, drift_kw = TRANSIENT_KW_M2 * area_m2, PERSISTENT_DRIFT_KW_M2_DAY * area_m2
        covariance[z, MASS, MASS] += MASS_DRIFT_K_H * MASS_DRIFT_K_H * seconds / HOUR_S
        covariance[z, TRANSIENT, TRANSIENT] += transient_kw * transient_kw * (1 / decay / decay - 1)
        covariance[z, PERSISTENT, PERSISTENT] += drift_kw * drift_kw * seconds / DAY_S
        for i in range(4):
            for j in range(4):
                product[i, j] = 0.0
                for k in range(4):
                    product[i, j] += jacobian[i, k] * covariance[z, k, j]
        for i in range(4):
            for j in range(i + 1):
                term = 0.0
                for k in range(4):
                    term += product[i, k] * jacobian[j, k]
                covariance[z, i, j] = covariance[z, j, i] = term
        is_unmetered = math.isnan(inputs[_FLOW, z, 0] + inputs[_REHEAT, z, 0])
        drift_k_h = UNMETERED_DRIFT_K_H if is_unmetered else AIR_DRIFT_K_H
        covariance[z, AIR, AIR] += drift_k_h * drift_k_h * seconds / HOUR_S
        mean[z, AIR], mean[z, MASS] = outputs[0, z, 0], outputs[1, z, 0]
        mean[z, TRANSIENT] *= decay


@exact_kernel(*make_empty(2, 3, 1, 2, 2), 0)
def _correct_zones(mean: Array, covariance: Array, sensed_c: Array, zones: Array, scratch: Array,
                   index: int) -> None:  # fmt: skip
    for z in range(len(mean)):
        if not math.isnan(sensed_c[z]):
            innovation_k = sensed_c[z] - mean[z, index]
            sigma_k = innovation_k / MAX_INNOVATION_SIGMAS
            covariance[z, index, index] = larger(covariance[z, index, index], sigma_k * sigma_k)
            variance = covariance[z, index, index] + SENSOR_K * SENSOR_K
            for i in range(4):
                scratch[0, i] = covariance[z, index, i]
            for i in range(4):
                mean[z, i] += scratch[0, i] / variance * innovation_k
                for j in range(4):
                    covariance[z, i, j] -= scratch[0, i] * scratch[0, j] / variance
        for i in range(TRANSIENT, 4):
            mean[z, i] = clip(
                mean[z, i], -MAX_LOAD_KW_M2 * zones[0, z], MAX_LOAD_KW_M2 * zones[0, z]
            )
