"""Fit each zone to its temperatures and to the heat that its box delivered.

Under a thermostat the temperature hardly moves, so temperature errors alone favour a huge heat
capacity, which ignores the box. The objective therefore has three groups of residuals:

- day-long temperature predictions from the logged airflow and reheat;
- the heat that the model needs to hold the logged temperature, as a closed loop would, less the
  heat that the logged airflow and reheat delivered, in two-hour means;
- the same difference in daily means, which is the daily energy balance.

Neighbours' logged temperatures are inputs, so the run time is linear in the number of zones.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.sparse import csr_array, vstack

from building_models.arrays import Array, Indices, Mask, fill_nan
from building_models.calibration import parameters, prediction
from building_models.calibration.fit import (
    Fit,
    calibrated,
    get_learned_columns,
    get_thermal_columns,
    get_wall_ids,
)
from building_models.calibration.imputation import infer_coil_flows
from building_models.calibration.parameters import STRUCTURAL, Posterior, ZoneParameters
from building_models.calibration.prediction import DiscretizedModel
from building_models.calibration.trend_logs import Logs, compute_reheat_kw
from building_models.documents.defaults import REHEAT_KW_M2
from building_models.measurements.box_output import (
    HEAT_SUPPLY_KNOTS_C,
    STEADY_FLOW_SHARE,
    compute_knot_weights,
)
from building_models.site.site import Site
from building_models.thermal.heat_balance import compute_gains_kw
from building_models.times import HOUR_S
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

type Objective = Callable[[Array], tuple[Array, Callable[[], Array]]]  # residuals, lazy Jacobian

_WINDOWS_PER_DAY = 2
_ERROR_TIME_CONSTANT_S = 0.3 * HOUR_S  # Temperature errors are whitened as an AR(1) process.
# The more heat is unexplained, the more the temperature errors reward ignoring the box. So their
# standard deviation grows through this range, as the cube of the heat error over its reference.
_TEMP_ERROR_RANGE_K, _REFERENCE_HEAT_ERROR = (0.6, 12.0), 0.21
_OUTLIER_SIGMAS = 3.0
_BLOCK_S = 2 * HOUR_S
# These three: for block means and daily means. Errors are shares of the delivered heat's spread.
_HEAT_WEIGHTS = np.array([1.0, 2.0])
_INITIAL_HEAT_ERRORS, _MIN_HEAT_ERRORS = np.array([0.35, 0.15]), np.array([0.1, 0.03])
_MAX_AUTOCORRELATION = 0.9
_MIN_HEAT_SPREAD_KW_M2 = 0.002
_MIN_SETPOINT_MOVE_K, _EXCITATION_WEIGHT = 0.25, 4.0
_MIN_HEAT_SUPPLY = 0.1  # With less, a valve does not control its zone.
_FINITE_DIFFERENCE = 1e-6
_MIN_RELATIVE_GAIN, _MAX_EVALUATIONS = 1e-3, 40
_MAX_THREADS = 4  # More threads would mostly wait for the GIL.


class HeatSupply(NamedTuple):
    """Relative output of the gas-heated valves at HEAT_SUPPLY_KNOTS_C."""

    curve: Array = np.ones(len(HEAT_SUPPLY_KNOTS_C))
    is_metered: bool = False  # The gas meter set it, so each zone's own valve curve is fixed.


def solve_levenberg_marquardt(
    objective: Objective, point: Array, prior: tuple[Array, Array], bounds: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Minimize |residuals|^2 + sum(precision * (x - mean)^2) within `bounds`.

    `prior` is (mean, precision). Returns the minimizer and the Gauss-Newton posterior precision.
    The prior keeps the normal equations well conditioned, so they are solved directly; the SVD in
    SciPy's `least_squares` would dominate the run time.
    """
    (mean, precision), (low, high) = prior, bounds
    point = point.clip(low, high)
    residuals, get_jacobian = objective(point)
    cost, damping, has_moved = residuals @ residuals + precision @ (point - mean) ** 2, 1.0, True
    for _ in range(_MAX_EVALUATIONS):
        if has_moved:
            jacobian = get_jacobian()
            curvature = jacobian.T @ jacobian + np.diag(precision)
            gradient = jacobian.T @ residuals + precision * (point - mean)
        damped = curvature + damping * np.eye(len(point))
        step = _solve_bounded_step(damped, gradient, low - point, high - point)
        predicted_gain, trial = -(2 * gradient @ step + step @ curvature @ step), point + step
        trial_residuals, get_trial_jacobian = objective(trial)
        gain = cost - (trial_residuals @ trial_residuals + precision @ (trial - mean) ** 2)
        if has_moved := bool(gain > 0):
            point, cost = trial, cost - gain
            residuals, get_jacobian = trial_residuals, get_trial_jacobian
        if predicted_gain <= 0 or predicted_gain / 4 < gain < _MIN_RELATIVE_GAIN * cost:
            break
        if gain > 0.75 * predicted_gain:
            damping /= 4
        elif gain <= predicted_gain / 4:
            damping = 6 * damping + 1
    return point, curvature


def _solve_bounded_step(curvature: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Clamp each coordinate that would pass its bound, and solve again for the others."""
    step = np.zeros_like(gradient)
    free = ~(((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0))) & (low < high)
    while free.any():
        reduced = gradient[free] + curvature[np.ix_(free, ~free)] @ step[~free]
        step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], reduced)
        if not (outside := (step < low) | (step > high)).any():
            break
        step, free = step.clip(low, high), free & ~outside
    return step


def find_setpoint_moves(*setpoints_c: Array) -> Mask:
    """Return where any of the setpoint series, each (zones, steps), changes noticeably."""
    changes_k = np.abs(np.diff(setpoints_c, prepend=np.nan))
    return np.asarray((changes_k >= _MIN_SETPOINT_MOVE_K).any(axis=0))


def _build_averaging(group: Indices, included: Mask, length: int, weights: Array) -> csr_array:
    """Return a (groups, steps) matrix of means, each times the root of its mean step weight.

    Groups with under half of their `length` steps included are left out.
    """
    _, row = np.unique(group, return_inverse=True)
    included_counts = np.bincount(row, included)
    steps = np.flatnonzero(included & (included_counts[row] >= length / 2))
    _, row = np.unique(row[steps], return_inverse=True)
    counts = np.bincount(row)
    values = (np.sqrt(np.bincount(row, weights[steps]) / counts) / counts)[row]
    return csr_array((values, (row, steps)), shape=(len(counts), len(group)))


@dataclass(frozen=True, kw_only=True)
class ZoneProblem:
    """One zone's least-squares objective on the `allowed` steps. Series are (steps,)."""

    site: Site
    logs: Logs
    zone: int
    parameters: ZoneParameters
    neighbours: Indices
    wall_kw_k: Array
    heat_supply: Array  # at HEAT_SUPPLY_KNOTS_C
    setpoint_moves: Mask
    allowed: Mask

    def build_objective(self, start: Array | None) -> Objective | None:
        """Return None with no usable steps. Heat errors are weighted by their size at `start`."""
        logs, zone, day = self.logs, self.zone, self.logs.steps_per_day
        logged_c, filled_c = logs.temp_c[zone], logs.filled_c[zone]
        usable, has_temp = logs.has_inputs[zone] & self.allowed, ~np.isnan(logged_c)
        windows = prediction.select_windows(usable, has_temp, day // _WINDOWS_PER_DAY, day)
        if not len(windows):
            return None
        steps = np.concatenate([np.arange(*window) for window in windows])
        is_consecutive = np.diff(steps, prepend=-2) == 1
        is_consecutive[np.cumsum(windows[:-1, 1] - windows[:-1, 0])] = False
        correlation, known = np.exp(-logs.grid.step_s / _ERROR_TIME_CONSTANT_S), has_temp[steps]
        lag_weight = correlation * (is_consecutive & known & np.roll(known, 1))
        supply_kw_k, previous_c = CP * fill_nan(logs.flow_kg_s[zone], 0.0), np.roll(filled_c, 1)
        exposure = logs.exposure
        perturbations = self.parameters.build_perturbations(
            exposure.week_hour, logs.day_type, exposure.sun_knots
        )
        balanced = usable & has_temp & np.append(False, has_temp[:-1])

        def compute_heat_error(point: Array) -> tuple[DiscretizedModel, Array, Array, float]:
            model, spread_kw = self._discretize(point[None, :], usable)
            mass_c = prediction.observe_mass_temp(model, filled_c[:, None].copy(), day)
            error_kw = (model.total_conductance + supply_kw_k) * filled_c - model.forcing_kw[:, 0]
            error_kw -= model.air_rate * previous_c + model.to_mass * np.roll(mass_c[:, 0], 1)
            return model, mass_c, error_kw / spread_kw[0], spread_kw[0]

        averaging, block_error = self._weigh_heat_errors(
            balanced, None if start is None else compute_heat_error(start)[2]
        )
        growth = (block_error / _REFERENCE_HEAT_ERROR) ** 3
        temp_error_k = np.clip(_TEMP_ERROR_RANGE_K[0] * growth, *_TEMP_ERROR_RANGE_K)
        innovation_k = temp_error_k * np.sqrt(1 - correlation**2)
        by_previous_mass = averaging[:, np.roll(np.arange(len(usable)), -1)]

        def evaluate(point: Array) -> tuple[Array, Callable[[], Array]]:
            model, mass_c, heat_error, spread_kw = compute_heat_error(point)
            air_c = prediction.predict_air_temp(model, supply_kw_k, filled_c, mass_c, windows)[:, 0]
            error_k = fill_nan(air_c - logged_c[steps], 0.0)
            innovation = (error_k - lag_weight * np.roll(error_k, 1)) / innovation_k
            temp_residuals, temp_slope = _apply_robust_loss(innovation)
            heat_means = averaging @ heat_error
            heat_residuals, heat_slope = _apply_robust_loss(heat_means)

            def compute_jacobian() -> Array:
                points = point + _FINITE_DIFFERENCE * perturbations.directions
                perturbed, spreads_kw = self._discretize(points, usable)
                *terms, spread_slopes = (
                    ((new - old) / _FINITE_DIFFERENCE).take(perturbations.direction_index, -1)
                    for new, old in zip(
                        (*perturbed, spreads_kw), (*model, np.array(spread_kw)), strict=True
                    )
                )
                for series in terms[-2:]:
                    series *= perturbations.weights
                slopes = DiscretizedModel(*terms)
                mass_slopes = prediction.differentiate_mass_temp(model, slopes, filled_c, day)
                initial_c = np.array([filled_c, mass_c[:, 0]]).take(windows[:, 0] - 1, axis=1)
                weights = np.array([known, lag_weight]) * temp_slope / innovation_k
                temp_jacobian = prediction.differentiate_air_temp(
                    model, slopes, supply_kw_k, air_c, initial_c, mass_slopes, windows, weights
                )
                heat_jacobian = (
                    np.outer(averaging @ filled_c, slopes.total_conductance)
                    - np.outer(averaging @ previous_c, slopes.air_rate)
                    - np.outer(by_previous_mass @ mass_c[:, 0], slopes.to_mass)
                    - model.to_mass * (by_previous_mass @ mass_slopes)
                    - averaging @ slopes.forcing_kw
                    - np.outer(heat_means, spread_slopes)
                )
                heat_jacobian *= heat_slope[:, None] / spread_kw
                return np.vstack([temp_jacobian / np.sqrt(_WINDOWS_PER_DAY), heat_jacobian])

            residuals = np.append(temp_residuals / np.sqrt(_WINDOWS_PER_DAY), heat_residuals)
            return residuals, compute_jacobian

        return evaluate

    def _weigh_heat_errors(
        self, included: Mask, heat_error: Array | None
    ) -> tuple[csr_array, float]:
        """Return the matrix from heat errors to standardized means, and the blocks' RMS error.

        A temperature change that follows a setpoint move is not caused by a disturbance, so it
        identifies the capacities without feedback bias. Those blocks get more weight.
        """
        logs, block_steps = self.logs, max(round(_BLOCK_S / self.logs.grid.step_s), 1)
        is_excited = maximum_filter1d(
            self.setpoint_moves, block_steps, origin=(block_steps - 1) // 2
        )
        weights = np.where(is_excited, _EXCITATION_WEIGHT, 1.0)
        block = np.arange(len(included)) // block_steps
        matrices = [
            _build_averaging(block, included, block_steps, weights / weights.mean()),
            _build_averaging(logs.day.astype(np.int64), included, logs.steps_per_day, weights**0),
        ]
        sigmas, lag_1 = _INITIAL_HEAT_ERRORS, np.full(2, 0.5)
        if heat_error is not None:
            errors = [matrix @ heat_error for matrix in matrices]
            sigmas = np.fmax([prediction.compute_rms(e) for e in errors], _MIN_HEAT_ERRORS)
            lag_1 = np.array([e[1:] @ e[:-1] / max(len(e), 1) for e in errors]) / sigmas**2
        # Errors with lag-1 autocorrelation r hold (1 - r) / (1 + r) independent samples each.
        lag_1 = lag_1.clip(0, _MAX_AUTOCORRELATION)
        factors = _HEAT_WEIGHTS / sigmas * np.sqrt((1 - lag_1) / (1 + lag_1))
        weighted = [matrix * factor for matrix, factor in zip(matrices, factors, strict=True)]
        return vstack(weighted, format="csr"), float(sigmas[0])

    def _discretize(self, points: Array, usable: Mask) -> tuple[DiscretizedModel, Array]:
        """Return the candidates' model, and the spread in kW of the heat that each is delivered."""
        logs, zone, handler = self.logs, self.zone, self.site.boxes.handler[self.zone]
        thermal = self.parameters.decode_thermal(points, logs.day_type, logs.idle_hours[handler])
        exposure = logs.filled_exposure
        exposure = replace(exposure, people=exposure.people[zone], extra_kw=exposure.extra_kw[zone])
        air_kw, mass_kw = compute_gains_kw(thermal, exposure)
        wall_kw_k = self.parameters.decode("walls", points) * self.wall_kw_k
        supply_kw_k, supply_c = (
            CP * fill_nan(logs.flow_kg_s[zone], 0.0),
            logs.supply_temp_c[handler],
        )
        reheat_kw, valve_gain = self._compute_reheat_kw(points, usable)
        air_kw += reheat_kw + supply_kw_k * supply_c
        air_kw += thermal.loss_conductance_kw_k[:, None] * exposure.outdoor_temp_c
        air_kw += wall_kw_k @ logs.filled_c[self.neighbours]
        model = prediction.discretize_model(
            thermal, logs.grid.step_s, wall_kw_k.sum(axis=1), air_kw, mass_kw
        )
        delivered_kw = supply_kw_k * (supply_c - logs.filled_c[zone]) + logs.reheat_kw[zone]
        min_spread_kw = _MIN_HEAT_SPREAD_KW_M2 * self.site.use.area_m2[zone]
        return model, np.hypot(delivered_kw[usable].std(), min_spread_kw) * valve_gain

    def _compute_reheat_kw(self, points: Array, usable: Mask) -> tuple[Array, Array]:
        """Return reheat as `trend_logs.compute_reheat_kw` does, and the valve's mean gain.

        While a valve modulates, its position is the response, so the likelihood of a heat error
        has the factor d(heat)/d(position). The gain is that factor's geometric mean over the usable
        steps. Without it, a smaller valve_scale would shrink every heat error.
        """
        logs, zone, boxes = self.logs, self.zone, self.site.boxes
        if not logs.valve_only[zone]:
            return fill_nan(logs.reheat_kw[zone], 0.0), np.ones(len(points))
        scale, exponent = (self.parameters.decode(name, points) for name in parameters.VALVE_FIELDS)
        percent = logs.signals["reheat_percent"][zone]
        opening = np.where(logs.reheat_kw[zone] > 0, fill_nan(percent, 0.0) / 100, 0.0)
        supply = compute_knot_weights(logs.filled_exposure.outdoor_temp_c) @ self.heat_supply
        modulating = usable & (np.abs(opening - 0.5) < 0.45) & (supply > _MIN_HEAT_SUPPLY)
        log_gain = modulating.sum() * np.log(scale * exponent)
        log_gain += (exponent - 1) * np.log(opening[modulating]).sum()
        reheat_kw = boxes.reheat_max_kw[zone] * scale * supply * opening**exponent
        return reheat_kw, np.exp(log_gain[:, 0] / usable.sum())


def _apply_robust_loss(errors: Array) -> tuple[Array, Array]:
    """Return residuals whose squares grow linearly past _OUTLIER_SIGMAS, and their derivatives."""
    excess = 1 + (errors / _OUTLIER_SIGMAS) ** 2
    factor = excess**-0.25
    return errors * factor, factor * (1 + 1 / excess) / 2


def _compute_peak(values: Array) -> Array:
    """Return each row's usual high value. NaN counts as 0."""
    return np.asarray(np.quantile(fill_nan(values, 0.0), 0.99, axis=1))


class EnvelopeFitter:
    """Fits the `fittable` zones and their walls in passes, each warm-started from the last.

    Every pass also updates the building's mean, on which the next pass centres its priors.
    """

    def __init__(
        self,
        site: Site,
        previous: Site,
        logs: Logs,
        fittable: Mask,
        setpoint_moves: Mask,
        on_zone_fitted: Callable[[], None] = lambda: None,
    ) -> None:
        self._site, self._logs, self._previous = site, logs, previous
        self._setpoint_moves, self._on_zone_fitted = setpoint_moves, on_zone_fitted
        self._zones: list[int] = np.flatnonzero(fittable).tolist()
        self._wall_kw_k, self._supply = site.walls.conductance_kw_k, HeatSupply()
        ends = np.array([site.walls.first_zone, site.walls.second_zone])
        self._walls = {zone: np.flatnonzero((ends == zone).any(axis=0)) for zone in self._zones}
        self._span_s = logs.grid.start_s, logs.grid.end_s
        # An area that was estimated from the airflow is too small if the coil implies more.
        coil_area_m2 = _compute_peak(logs.reheat_kw * ~logs.valve_only[:, None]) / REHEAT_KW_M2
        is_estimated = np.array(["area_m2" in zone.estimated for zone in site.building.zones])
        self._area_factors = np.maximum(is_estimated * coil_area_m2 / site.use.area_m2, 1.0)
        self._posteriors: dict[int, Posterior] = {}
        self._building_mean = np.zeros(self._build_parameters(self._zones[0], 0).shared_size)

    def fit_walls(self, allowed: Mask, supply: HeatSupply) -> None:
        """Fit each wall from both sides and take the geometric mean."""
        log_factors, side_counts = np.zeros_like(self._wall_kw_k), np.zeros_like(self._wall_kw_k)
        for zone, wall_factors in self._run_pass(allowed, supply, is_first=True).items():
            log_factors[self._walls[zone]] += np.log(wall_factors)
            side_counts[self._walls[zone]] += 1
        self._wall_kw_k = self._wall_kw_k * np.exp(log_factors / np.maximum(side_counts, 1))

    def fit_zones(self, allowed: Mask, supply: HeatSupply) -> Fit:
        """Fit the zones with the walls fixed. The result has no plant curves."""
        self._run_pass(allowed, supply, is_first=False)
        return self._build_fit()

    def _run_pass(self, allowed: Mask, supply: HeatSupply, *, is_first: bool) -> dict[int, Array]:
        """Update the posteriors and the building's mean. Returns each zone's wall factors."""
        self._supply, wall_factors = supply, {}
        executor = ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS), "zone-fit")
        try:
            results = executor.map(lambda z: self._solve_zone(z, allowed, is_first), self._zones)
            for zone, result in zip(self._zones, results, strict=True):
                self._posteriors[zone], wall_factors[zone] = result
                self._on_zone_fitted()
        finally:
            executor.shutdown(cancel_futures=True)
        is_pooled = self._build_parameters(self._zones[0], 0).is_pooled
        posteriors = list(self._posteriors.values())
        self._building_mean = parameters.pool_zones(posteriors, self._building_mean, is_pooled)
        return wall_factors

    def _solve_zone(self, zone: int, allowed: Mask, is_first: bool) -> tuple[Posterior, Array]:
        site, walls = self._site, self._walls[zone]
        space = self._build_parameters(zone, len(walls))
        shared = space.shared_size
        problem = ZoneProblem(
            site=site,
            logs=self._logs,
            zone=zone,
            parameters=space,
            neighbours=(site.walls.first_zone + site.walls.second_zone)[walls] - zone,
            wall_kw_k=self._wall_kw_k[walls],
            heat_supply=self._get_heat_supply(zone),
            setpoint_moves=self._setpoint_moves[zone],
            allowed=allowed,
        )
        previous = self._posteriors.get(zone)
        point = np.pad(previous.mean if previous else self._building_mean, (0, len(walls)))
        low, high = space.low.copy(), space.high.copy()
        fixed = [] if is_first else ["walls"]
        if self._supply.is_metered and site.boxes.burns_gas[zone]:
            fixed += parameters.VALVE_FIELDS
        for span in map(space.slices.__getitem__, fixed):
            low[span] = high[span] = point[span]
        seasons = self._previous.learned.season_estimates
        precision, information = space.encode_seasons(
            parameters.select_other_seasons(seasons, zone, self._span_s)
        )
        precision += 1
        mean = (np.pad(self._building_mean, (0, len(walls))) + information) / precision
        curvature = np.diag(precision)
        if objective := problem.build_objective(point if previous else None):
            point, curvature = solve_levenberg_marquardt(
                objective, point, (mean, precision), (low, high)
            )
        covariance = np.linalg.inv(curvature)[:shared, :shared]
        return Posterior(point[:shared], covariance), space.decode("walls", point[None, :])[0]

    def _build_parameters(self, zone: int, wall_count: int) -> ZoneParameters:
        return ZoneParameters(self._site, zone, wall_count, self._area_factors[zone])

    def _get_heat_supply(self, zone: int) -> Array:
        return (self._supply if self._site.boxes.burns_gas[zone] else HeatSupply()).curve

    def _build_fit(self) -> Fit:
        site, logs, zones = self._site, self._logs, self._zones
        sensors = get_learned_columns(replace(site, learned=logs.learned))
        rows = [self._build_row(zone, sensors) for zone in zones]
        observed = {
            "coil_flow_kg_s": infer_coil_flows(site, logs.flow_kg_s, logs.reheat_kw),
            "idle_duty": logs.idle_duty[site.boxes.handler],
            "has_radiator": logs.found_radiator.astype(np.float64),
        }
        fit = Fit(
            zone_ids=tuple(site.zone_ids[zone] for zone in zones),
            zones={name: np.array([row[name] for row in rows]) for name in rows[0]}
            | {name: values[zones] for name, values in observed.items()},
            wall_ids=get_wall_ids(site),
            wall_kw_k=self._wall_kw_k,
        )
        heat_kw = compute_reheat_kw(calibrated(site, fit), logs)
        flow = np.maximum(logs.flow_kg_s, STEADY_FLOW_SHARE * site.boxes.max_flow_kg_s[:, None])
        discharge_c = logs.supply_temp_c[site.boxes.handler] + heat_kw / (CP * flow)
        peaks = {"peak_reheat_kw": heat_kw, "peak_discharge_c": discharge_c * (heat_kw > 0)}
        return replace(
            fit, zones=fit.zones | {n: _compute_peak(v)[zones] for n, v in peaks.items()}
        )

    def _build_row(self, zone: int, sensors: dict[str, Array]) -> dict[str, Array]:
        """Return one zone's entry in each of `Fit.zones`."""
        logs, space, posterior = self._logs, self._build_parameters(zone, 0), self._posteriors[zone]
        point, idle_hours = posterior.mean[None, :], logs.idle_hours[self._site.boxes.handler[zone]]
        thermal = get_thermal_columns(space.decode_thermal(point, logs.day_type, idle_hours))
        row = {name: values[0] for name, values in thermal.items()}
        row |= {name: values[zone] for name, values in sensors.items()}
        if logs.valve_only[zone]:
            row |= {name: space.decode(name, point)[0, 0] for name in parameters.VALVE_FIELDS[:2]}
            row["heat_supply"] = self._get_heat_supply(zone)
        covariance, values = (
            space.decode_covariance(posterior),
            np.array([row[n] for n in STRUCTURAL]),
        )
        at_bound = space.find_active_bounds(posterior.mean)
        # A value on its bound is no estimate, so later seasons get an infinite variance for it.
        variances = np.where(at_bound, np.inf, np.diag(covariance))[: len(values)] / values**2
        estimate = np.concatenate([self._span_s, values, variances])
        seasons = self._previous.learned.season_estimates
        return {name: np.round(value, 6) for name, value in row.items()} | {
            "covariance": covariance,
            "at_bound": at_bound.astype(np.float64),
            "season_estimates": parameters.append_season(seasons, zone, estimate),
        }
