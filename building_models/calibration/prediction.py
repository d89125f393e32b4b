"""Open-loop temperature predictions from logged airflow and heat, and their derivatives."""

from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numba
import numpy as np

from building_models.arrays import Array, Indices, Mask, fill_nan
from building_models.calibration.trend_logs import Logs, compute_reheat_kw
from building_models.site.site import Site
from building_models.site.zones import ThermalParameters
from building_models.thermal.heat_balance import compute_gains_kw
from building_models.times import DAY_S
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

_SWEEP_TOLERANCE_K, _MAX_SWEEPS = 1e-4, 200
_LOAD_TIME_CONSTANT_S = DAY_S / 2
_MAX_PERSISTENCE_DAYS = 3  # for logs that skip weekends


class DiscretizedModel(NamedTuple):
    """One backward Euler step for air temperature T, mass temperature W and airflow m:

        (total_conductance + cp m) T = air_rate T_before + to_mass W_before + forcing_kw
        W = T + mass_decay (W_before - T) + mass_rise_k

    Coefficients are in kW/K, except the dimensionless `mass_decay`. The last axis runs over zones
    or parameters.
    """

    air_rate: Array
    to_mass: Array
    mass_decay: Array
    total_conductance: Array
    forcing_kw: Array  # these two: (steps, ...)
    mass_rise_k: Array


def discretize_model(
    thermal: ThermalParameters, step_s: float, wall_kw_k: Array, air_kw: Array, mass_kw: Array
) -> DiscretizedModel:
    """Discretize zones whose walls total `wall_kw_k`.

    `air_kw` and `mass_kw`, each (zones, steps), are the heat flows that do not depend on the zone's
    own temperatures.
    """
    air_rate, mass_rate = thermal.air_capacity_kj_k / step_s, thermal.mass_capacity_kj_k / step_s
    mass_total = np.maximum(mass_rate + thermal.mass_conductance_kw_k, 1e-300)
    decay = mass_rate / mass_total
    to_mass = thermal.mass_conductance_kw_k * decay
    total = air_rate + to_mass + thermal.loss_conductance_kw_k + wall_kw_k
    inputs = air_kw + (1 - decay)[:, None] * mass_kw, mass_kw / mass_total[:, None]
    return DiscretizedModel(
        air_rate, to_mass, decay, total, *(np.ascontiguousarray(series.T) for series in inputs)
    )


def discretize_site(site: Site, logs: Logs) -> DiscretizedModel:
    """Discretize all zones under the logged inputs. The forcing excludes neighbouring zones."""
    exposure = logs.filled_exposure
    air_kw, mass_kw = compute_gains_kw(site.thermal, exposure)
    air_kw += fill_nan(compute_reheat_kw(site, logs), 0.0)
    air_kw += CP * fill_nan(logs.flow_kg_s, 0.0) * logs.supply_temp_c[site.boxes.handler]
    air_kw += site.thermal.loss_conductance_kw_k[:, None] * exposure.outdoor_temp_c
    step_s, wall_kw_k = logs.grid.step_s, site.wall_conductance_kw_k
    return discretize_model(site.thermal, step_s, wall_kw_k, air_kw, mass_kw)


def select_windows(usable: Mask, has_temp: Mask, stride: int, length: int) -> Indices:
    """Return (start, stop) rows. A window starts every `stride` steps and right after a gap."""
    gaps = np.append(np.flatnonzero(~usable), len(usable))
    rows, next_start = [], 0
    for start in (np.flatnonzero(usable[1:] & has_temp[:-1]) + 1).tolist():
        if start >= next_start:
            stop = min(start + length, int(gaps[np.searchsorted(gaps, start)]))
            rows.append((start, stop))
            next_start = min(start + stride, stop)
    return np.array(rows, np.int64).reshape(-1, 2)


@numba.njit(cache=True, nogil=True)  # type: ignore[untyped-decorator]
def observe_mass_temp(model: DiscretizedModel, temp_c: Array, warm_up_steps: int) -> Array:
    """Return the mass temperature at each step's end, given air temperatures (steps, zones).

    The first `warm_up_steps` are run twice beforehand, so that the initial state decays.
    """
    mass_c, state_c = np.empty(model.forcing_kw.shape), temp_c[0].copy()
    for step_count in (warm_up_steps, warm_up_steps, len(temp_c)):
        for t in range(min(step_count, len(temp_c))):
            for k in range(len(state_c)):
                state_c[k] += (1 - model.mass_decay[k]) * (temp_c[t, k] - state_c[k])
                state_c[k] += model.mass_rise_k[t, k]
                mass_c[t, k] = state_c[k]
    return mass_c


@numba.njit(cache=True, nogil=True, fastmath=True)  # type: ignore[untyped-decorator]
def differentiate_mass_temp(
    model: DiscretizedModel, slopes: DiscretizedModel, temp_c: Array, warm_up_steps: int
) -> Array:
    """Return one zone's Jacobian of `observe_mass_temp`, given the model's own in `slopes`."""
    jacobian, state = np.empty(slopes.forcing_kw.shape), np.zeros(len(slopes.air_rate))
    mass_c, decay = temp_c[0], model.mass_decay[0]
    for step_count in (warm_up_steps, warm_up_steps, len(temp_c)):
        for t in range(min(step_count, len(temp_c))):
            gap_k, rise, row = temp_c[t] - mass_c, slopes.mass_rise_k[t], jacobian[t]
            for k in range(len(state)):
                row[k] = state[k] = decay * state[k] - slopes.mass_decay[k] * gap_k + rise[k]
            mass_c += (1 - decay) * gap_k + model.mass_rise_k[t, 0]
    return jacobian


@numba.njit(cache=True, nogil=True, error_model="numpy")  # type: ignore[untyped-decorator]
def predict_air_temp(
    model: DiscretizedModel, supply_kw_k: Array, temp_c: Array, mass_c: Array, windows: Indices
) -> Array:
    """Return air temperatures through each window in turn, from the logged state before it."""
    air_c, row = np.empty(((windows[:, 1] - windows[:, 0]).sum(), len(model.air_rate))), 0
    for start, stop in windows:
        air, mass = np.full(air_c.shape[1], temp_c[start - 1]), mass_c[start - 1].copy()
        for t in range(start, stop):
            for k in range(len(air)):
                heat_kw = model.air_rate[k] * air[k] + model.to_mass[k] * mass[k]
                heat_kw += model.forcing_kw[t, k]
                air[k] = heat_kw / (model.total_conductance[k] + supply_kw_k[t])
                mass[k] += (1 - model.mass_decay[k]) * (air[k] - mass[k]) + model.mass_rise_k[t, k]
                air_c[row, k] = air[k]
            row += 1
    return air_c


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=True)  # type: ignore[untyped-decorator]
def differentiate_air_temp(
    model: DiscretizedModel,
    slopes: DiscretizedModel,
    supply_kw_k: Array,
    air_c: Array,
    initial_c: Array,
    mass_jacobian: Array,
    windows: Indices,
    weights: Array,
) -> Array:
    """Return one zone's Jacobian of `predict_air_temp`, filtered along time.

    `initial_c` is (2, windows): the air and mass temperatures before each window. A row of the
    result is `weights[0]` times its step's derivatives, less `weights[1]` times the step before's.
    """
    size, row, decay = len(slopes.air_rate), 0, model.mass_decay[0]
    jacobian, air, mass = np.empty((len(air_c), size)), np.empty(size), np.empty(size)
    for window in range(len(windows)):
        start, after_c, mass_c = windows[window, 0], initial_c[0, window], initial_c[1, window]
        for k in range(size):
            air[k], mass[k] = 0.0, mass_jacobian[start - 1, k]
        for t in range(start, windows[window, 1]):
            before_c, after_c = after_c, air_c[row]
            resistance = 1 / (model.total_conductance[0] + supply_kw_k[t])
            air_rate, to_mass = model.air_rate[0], model.to_mass[0]
            weight, lag_weight = weights[0, row], weights[1, row]
            forcing, rise, output = slopes.forcing_kw[t], slopes.mass_rise_k[t], jacobian[row]
            for k in range(size):
                heat = air_rate * air[k] + to_mass * mass[k] + forcing[k]
                heat += slopes.air_rate[k] * before_c + slopes.to_mass[k] * mass_c
                after = resistance * (heat - slopes.total_conductance[k] * after_c)
                output[k] = weight * after - lag_weight * air[k]
                air[k] = after
                mass[k] += (1 - decay) * (after - mass[k]) + rise[k]
                mass[k] -= slopes.mass_decay[k] * (after_c - mass_c)
            mass_c += (1 - decay) * (after_c - mass_c) + model.mass_rise_k[t, 0]
            row += 1
    return jacobian


def predict_day_ahead(site: Site, logs: Logs, selected: Mask) -> Array:
    """Return temperatures (zones, steps) on the selected days, each predicted from its midnight.

    All zones run together. A zone whose inputs are unknown follows its log, and gives NaN.
    """
    model, supply_kw_k, filled_c = discretize_site(site, logs), CP * logs.flow_kg_s, logs.filled_c
    observed_c = observe_mass_temp(model, np.ascontiguousarray(filled_c.T), logs.steps_per_day)
    predicted_c = np.full(filled_c.shape, np.nan)
    for day in np.unique(logs.day[selected]):
        steps = np.flatnonzero(logs.day == day)
        air_c, mass_c = filled_c[:, steps[0] - 1], observed_c[steps[0] - 1]
        for t in steps:
            own_kw = model.air_rate * air_c + model.to_mass * mass_c + model.forcing_kw[t]
            conductance = model.total_conductance + supply_kw_k[:, t]
            for _ in range(_MAX_SWEEPS):
                heat_kw, previous_c = own_kw + site.walls.sum_over_neighbours(air_c), air_c
                air_c = np.where(logs.has_inputs[:, t], heat_kw / conductance, filled_c[:, t])
                if np.abs(air_c - previous_c).max() < _SWEEP_TOLERANCE_K:
                    break
            mass_c = air_c + model.mass_decay * (mass_c - air_c) + model.mass_rise_k[t]
            predicted_c[:, t] = np.where(logs.has_inputs[:, t], air_c, np.nan)
    return predicted_c


def add_load_estimates(site: Site, logs: Logs) -> Logs:
    """Return `logs` with each zone's unexplained gain before midnight added to the next day.

    It stands in for the persistent load that the state estimator gives every plan.
    """
    model, temp_c = discretize_site(site, logs), np.ascontiguousarray(logs.filled_c.T)
    mass_c = observe_mass_temp(model, temp_c, logs.steps_per_day)
    error_kw = (model.total_conductance + CP * logs.flow_kg_s.T) * temp_c - model.forcing_kw
    error_kw -= model.air_rate * np.roll(temp_c, 1, 0) + model.to_mass * np.roll(mass_c, 1, 0)
    error_kw -= [site.walls.sum_over_neighbours(row) for row in temp_c]
    is_known = logs.is_complete & np.roll(logs.is_complete, 1, 1)
    is_known[:, 0] = False
    gain = logs.grid.step_s / _LOAD_TIME_CONSTANT_S
    errors_kw = np.where(is_known.T, error_kw, 0.0)
    means_kw = accumulate(errors_kw, lambda kw, new: kw + gain * (new - kw), initial=errors_kw[0])
    load_kw = np.array(list(means_kw)).T  # before each step
    extra_kw = logs.exposure.extra_kw + load_kw[:, np.searchsorted(logs.day, logs.day)]
    return replace(logs, exposure=replace(logs.exposure, extra_kw=extra_kw))


def predict_persistence(values: Array, steps_per_day: int) -> Array:
    """Return the value at the same time on the latest earlier day. Time is the last axis."""
    earlier = np.full(values.shape, np.nan)
    for lag in steps_per_day * np.arange(1, _MAX_PERSISTENCE_DAYS + 1):
        earlier[..., lag:] = fill_nan(earlier[..., lag:], values[..., :-lag])
    return earlier


def compute_mean(values: Array, included: Mask | bool = True) -> Array:
    """Return the mean along the last axis of the included values that are not NaN, or NaN."""
    known = included & ~np.isnan(values)
    count = known.sum(axis=-1)
    return np.asarray(np.where(known, values, 0.0).sum(axis=-1) / np.where(count, count, np.nan))


def compute_rms(values: Array, included: Mask | bool = True) -> Array:
    """Return the root mean square, with the conventions of `compute_mean`."""
    return np.asarray(np.sqrt(compute_mean(values**2, included)))
