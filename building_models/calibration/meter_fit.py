"""Fit the valves' heat output, the plant's curves and the other loads to the meters.

    metered kW = hvac_ratio * modelled HVAC kW + other load

One meter serves all air handlers, so each curve is fitted as one multiple of the document's.
`hvac_ratio` is 1 unless no plausible plant could draw what the meter shows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve
from scipy.optimize import least_squares, nnls

from building_models.arrays import Array, Indices, Mask, fill_nan
from building_models.calibration.air_side import estimate_static_share, fit_air_side
from building_models.calibration.fit import Fit
from building_models.calibration.imputation import DAY_TYPE_COUNT
from building_models.calibration.trend_logs import Logs, compute_reheat_kw
from building_models.calibration.zone_fit import HeatSupply
from building_models.estimation.meter_errors import compute_weather_terms
from building_models.measurements.box_output import HEAT_SUPPLY_KNOTS_C, compute_knot_weights
from building_models.site.site import MeterModel, Plant, Site
from building_models.thermal.heat_balance import WEEK_HOURS
from building_models.thermal.hvac_power import (
    Loads,
    Operation,
    compute_electric_kw,
    compute_gas_kw,
    compute_loads,
)


class PlantPrior(NamedTuple):
    centre: float
    spread: float
    low: float
    high: float
    is_multiple: bool = False  # of the document's value


_ELECTRIC_PRIORS = {
    "fan_kw_at_max_flow": PlantPrior(1.0, 0.5, 0.1, 4.0, True),
    "cooling_cop": PlantPrior(1.0, 0.3, 0.5, 2.5, True),
    "electric_per_heat": PlantPrior(1.0, 0.2, 0.2, 1.5, True),  # under 1 for a heat pump
    "fan_linear_share": PlantPrior(0.15, 0.15, 0.0, 1.0),
    "cooling_cop_drop_per_k": PlantPrior(0.02, 0.015, 0.0, 0.08),  # as a share of the COP
    "fan_no_load_share": PlantPrior(0.05, 0.04, 0.0, 0.3),
    "cooling_no_load_share": PlantPrior(0.08, 0.06, 0.0, 0.5),
    "latent_weight": PlantPrior(0.7, 0.25, 0.0, 1.5),
}
_GAS_PRIORS = {"gas_per_heat": PlantPrior(1.0, 0.3, 0.6, 1.7, True)}
_RATIO_PRIOR = PlantPrior(1.0, 3.0, 1.0, 100.0)
_BOUND_TOLERANCE = 0.01  # in spreads
_MAX_MEASURED_SD = 0.7  # in spreads; with more, the logs carry less information than the prior
_METER_ERROR = 0.15  # of the HVAC's usual high power
_MIN_ERROR_SCALE = 0.25  # the limit on each refit's reduction of that error, for a submeter
_MIN_HIGH_KW_PER_KG_S = 1.0  # a floor on that power, by the air handlers' maximum airflow
_INDEPENDENT_SAMPLES_PER_DAY = 8  # Meter errors are correlated for hours.
_MIN_MIXING_K, _EXCESS_FRACTION = 3.0, 0.3
_MIN_KNOWN_SHARE = 0.6  # of the boxes, by rating
_MIN_OTHER_LOAD_DAYS = 3
# The ridge penalties, as hours of logs in which a term is 1. The last makes the HVAC model
# explain as much of the weather as it can.
_PROFILE_PRIOR_H, _GAS_PROFILE_PRIOR_H, _WEATHER_PRIOR_H = 0.02, 27.0, 200.0
_GAS_BASE_SCALE = 2  # the constant term's value, which weakens its penalty
_BASE_LOAD_SPREAD = 0.05  # of the gas meter's usual high reading
_SUPPLY_SPREAD, _SUPPLY_BEND_PER_K = 3.0, 0.03  # priors on the heat supply and its change of slope
_MAX_OUTPUT_OVER_RATING = 2.0
# The weights of daily errors. A boiler and its water delay the gas, so its hours say less.
_ELECTRIC_DAILY_WEIGHT, _GAS_DAILY_WEIGHT = 2.0, 8.0


class PlantFit(NamedTuple):
    fit: Fit
    at_bound: list[str]  # fields that ran to a bound, and keep the document's values


def compute_logged_loads(site: Site, logs: Logs, reheat_kw: Array | None = None) -> Loads:
    """Return the plant's loads under the logged operation; NaN where too few boxes are logged."""
    exposure, boxes = logs.exposure, site.boxes
    reheat_kw = compute_reheat_kw(site, logs) if reheat_kw is None else reheat_kw
    flow_kg_s = _impute_from_other_boxes(logs.flow_kg_s, boxes.max_flow_kg_s)
    operation = Operation(
        logs.filled_c,
        flow_kg_s,
        _impute_from_other_boxes(reheat_kw, boxes.reheat_max_kw),
        logs.is_ventilated.astype(np.float64),
        logs.supply_temp_c,
        exposure.outdoor_temp_c,
        logs.dew_point_c,
        fill_nan(logs.signals["outdoor_air_kg_s"], _infer_excess_intake(site, logs, flow_kg_s)),
        logs.duct_pressure_pa,
    )
    return compute_loads(site, operation)


def _infer_excess_intake(site: Site, logs: Logs, flow_kg_s: Array) -> Array:
    """Return the intake that mixed air shows on hot days, where it far exceeds the document's.

    The load of a damper that is stuck open would otherwise be fitted as a low COP. Else NaN.
    """
    plant, flow, return_c = (
        site.plant,
        site.sum_by_handler(flow_kg_s),
        logs.signals["return_temp_c"],
    )
    difference_k = logs.exposure.outdoor_temp_c - return_c
    is_hot = (difference_k >= _MIN_MIXING_K) & (flow > 0)
    fraction = (logs.signals["mixed_temp_c"] - return_c) / np.where(is_hot, difference_k, np.nan)
    intake = np.full(flow.shape, np.nan)
    for handler, row in enumerate(fraction):
        if len(days := np.unique(logs.day[~np.isnan(row)])):
            daily = [np.nanmedian(row[logs.day == day]) for day in days]
            intake[handler] = np.interp(logs.day, days, np.clip(daily, 0, 1)) * flow[handler]
    documented = (plant.outdoor_fraction * plant.max_flow_kg_s)[:, None]
    is_excess = intake > documented + _EXCESS_FRACTION * flow
    return np.where(is_excess & (logs.exposure.outdoor_temp_c > logs.supply_temp_c), intake, np.nan)


def _impute_from_other_boxes(values: Array, ratings: Array) -> Array:
    known_rating = ratings @ ~np.isnan(values)
    share = fill_nan(values, 0.0).sum(axis=0) / np.maximum(known_rating, 1e-9)
    share[known_rating < _MIN_KNOWN_SHARE * ratings.sum()] = np.nan
    return fill_nan(values, np.outer(ratings, share))


def compute_hvac_kw(name: str, plant: Plant, loads: Loads) -> Array:
    """Return the modelled HVAC's power in the fuel of meter `name`."""
    return (compute_gas_kw if name == "gas_kw" else compute_electric_kw)(plant, loads)


def predict_meter_kw(
    site: Site, name: str, hvac_kw: Array, week_hour: Indices, outdoor_temp_c: Array
) -> Array:
    """Return what meter `name` would show while the modelled HVAC draws `hvac_kw`."""
    default = MeterModel(other_load=site.learned.other_load if name == "site_kw" else None)
    ratio, table = site.learned.meters.get(name, default)
    if table is None:
        return ratio * hvac_kw
    return np.asarray(
        ratio * hvac_kw + (table[:, week_hour] * compute_weather_terms(outdoor_temp_c)).sum(0)
    )


def fit_heat_supply(site: Site, previous: Site, logs: Logs, allowed: Mask) -> HeatSupply:
    """Fit the output of gas-heated, valve-only zones to the gas meter, by outdoor temperature To.

        gas = known heat + curve(To) * valve heat + base load by hour

    The curve is non-increasing, and keeps its values from `previous` where there is no data. If
    the valves would need over _MAX_OUTPUT_OVER_RATING times their ratings, the meter serves more
    than these zones. It then gives only the curve's shape.
    """
    zones, prior = logs.valve_only & site.boxes.burns_gas, HeatSupply()
    if not zones.any():
        return prior
    if previous.learned.heat_supply is not None:
        prior = HeatSupply(np.median(previous.learned.heat_supply[zones], axis=0))
    reheat_kw = compute_reheat_kw(site, logs)
    total_kw, known_kw = (
        compute_gas_kw(site.plant, compute_logged_loads(site, logs, heat_kw))
        for heat_kw in (reheat_kw, reheat_kw * ~zones[:, None])
    )
    metered_kw, outdoor_c = logs.get_meter_kw("gas_kw"), logs.exposure.outdoor_temp_c
    used = allowed & ~np.isnan(metered_kw + total_kw + outdoor_c)
    if used.sum() < logs.steps_per_day:
        return prior
    valve_kw, knots = (total_kw - known_kw)[used], compute_knot_weights(outdoor_c[used])
    # A boiler that is off shows as a meter far below the valves' heat.
    high_kw = max(np.quantile(metered_kw[used], 0.9), 0.1 * np.quantile(valve_kw, 0.9), 1e-3)
    weight = np.sqrt(_INDEPENDENT_SAMPLES_PER_DAY / logs.steps_per_day) / (_METER_ERROR * high_kw)
    knot_count, slot_count = len(HEAT_SUPPLY_KNOTS_C), 24 * DAY_TYPE_COUNT
    cumulative = np.triu(np.ones((knot_count, knot_count)))  # from decrements to the curve
    slots = np.eye(slot_count)[_get_week_slots(logs)[logs.exposure.week_hour[used]]]
    design = np.column_stack([valve_kw[:, None] * knots @ cumulative, np.ones(len(slots)), slots])
    slopes = np.diff(cumulative, axis=0) / np.diff(HEAT_SUPPLY_KNOTS_C)[:, None]
    bends = np.diff(slopes, axis=0)[knots.any(axis=0).argmax() :]  # from the coldest logged knot
    base_penalties = np.full(1 + slot_count, 1 / (_BASE_LOAD_SPREAD * high_kw))
    base_penalties[0] += weight * _count_base_prior_steps(total_kw[used]) ** 0.5
    penalties = block_diag(
        np.vstack([cumulative / _SUPPLY_SPREAD, bends / _SUPPLY_BEND_PER_K]),
        np.diag(base_penalties),
    )
    # Mass and water delay the response to outdoor temperature, which flattens its hourly slope.
    rows = weight * np.column_stack([design, (metered_kw - known_kw)[used]])
    daily_sums = np.add.reduceat(rows, np.unique(logs.day[used], return_index=True)[1])
    rows = np.vstack([rows, daily_sums / logs.steps_per_day**0.5])
    targets = np.append(rows[:, -1], prior.curve / _SUPPLY_SPREAD)
    matrix = np.vstack([rows[:, :-1], penalties])
    solution, _ = nnls(matrix, np.pad(targets, (0, len(matrix) - len(targets))))
    curve = cumulative @ solution[:knot_count]
    peak = float(np.quantile(knots @ curve, 0.98))
    if peak > _MAX_OUTPUT_OVER_RATING:
        curve, peak = curve / peak, 1.0
    # Mild weather must not extrapolate to an output that was never seen.
    return HeatSupply(np.minimum(curve, max(1.25 * peak, prior.curve[0])), is_metered=True)


def _count_base_prior_steps(heat_kw: Array) -> float:
    """Return the weight, in logged steps, of the prior that the gas meter has no base load.

    A base load is measured only while `heat_kw` is near zero. Otherwise it is an extrapolation,
    which any error in `heat_kw` biases upwards.
    """
    low_kw, high_kw = np.quantile(heat_kw, (0.1, 0.9))
    return len(heat_kw) * float(low_kw / max(high_kw, 1e-9)) ** 2


def _get_week_slots(logs: Logs) -> Indices:
    """Return 24 * day type + hour of the day, for each hour of the week."""
    hours = np.arange(WEEK_HOURS)
    return np.asarray(24 * logs.day_type[hours // 24] + hours % 24)


class OtherLoadRegression:
    """Ridge regression of a load on day type and hour, factorized once for any number of loads.

    The site's other load is free by hour, and follows hot and cold weather with separate slopes
    while the fans are scheduled and while they are idle. The gas meter is mainly the HVAC's, so
    its other load is shrunk towards zero and has no weather terms. `heat_kw`, the modelled HVAC's
    gas, selects that form.
    """

    def __init__(self, logs: Logs, used: Mask, heat_kw: Array | None = None) -> None:
        is_gas = heat_kw is not None
        scheduled, hours = 1 - logs.idle_hours.mean(axis=0), np.arange(WEEK_HOURS)
        # An hour with no data falls back on that hour of other days, and then on the mean.
        profile = [
            np.eye(24 * DAY_TYPE_COUNT)[_get_week_slots(logs)],
            (0 if is_gas else 3) * np.eye(24)[hours % 24],
            np.full((WEEK_HOURS, 1), _GAS_BASE_SCALE if is_gas else 30),
        ]
        weather = (not is_gas) * np.column_stack([scheduled, 1 - scheduled])
        blocks = [np.hstack(profile), weather, weather]
        stops = np.cumsum([block.shape[1] for block in blocks])
        self._basis = np.zeros((3, WEEK_HOURS, stops[-1]))
        for row, (stop, block) in enumerate(zip(stops, blocks, strict=True)):
            self._basis[row, :, stop - block.shape[1] : stop] = block
        terms = compute_weather_terms(logs.exposure.outdoor_temp_c[used])
        self._design = np.einsum("ts,tsk->sk", terms, self._basis[:, logs.exposure.week_hour[used]])
        profile_h = _GAS_PROFILE_PRIOR_H if is_gas else _PROFILE_PRIOR_H
        prior_h = np.where(np.arange(stops[-1]) < stops[0], profile_h, _WEATHER_PRIOR_H)
        self._penalty = prior_h * logs.steps_per_day / 24
        if heat_kw is not None:
            self._penalty[stops[0] - 1] += _GAS_BASE_SCALE**2 * _count_base_prior_steps(
                heat_kw[used]
            )
        self._factor = cho_factor(self._design.T @ self._design + np.diag(self._penalty))
        self._used = used

    def fit_table(self, load_kw: Array) -> Array:
        """Return the fit as `CalibratedParameters.other_load`, with a mean error of zero."""
        weights = self._solve(load_kw)
        table = np.asarray(self._basis @ weights)
        table[0] += np.mean(load_kw[self._used] - self._design @ weights)
        return table.round(4)

    def compute_residuals_kw(self, load_kw: Array) -> tuple[Array, Array]:
        """Return the errors on the used steps, and the penalties. A negative load is an error."""
        weights = self._solve(load_kw)
        errors_kw = load_kw[self._used] - np.maximum(self._design @ weights, 0)
        return errors_kw, self._penalty**0.5 * weights

    def _solve(self, load_kw: Array) -> Array:
        return np.asarray(cho_solve(self._factor, self._design.T @ load_kw[self._used]))


def _select_inliers(load_kw: Array, used: Mask) -> Mask:
    """Drop absurd readings, each of which would distort an hour of the profile."""
    low_kw, high_kw = np.quantile(load_kw[used], (0.02, 0.98))
    distance_kw = np.abs(fill_nan(load_kw, 0.0) - (low_kw + high_kw) / 2)
    return np.asarray(used & (distance_kw <= 2 * (high_kw - low_kw) + 1))


def fit_plant(
    fit: Fit, documented: Site, previous: Site, logs: Logs, loads: Loads, allowed: Mask
) -> PlantFit:
    """Return `fit` with the plant's curves and a model of each meter that has enough readings.

    A curve that these logs cannot measure, such as the COP in winter, keeps its `previous` value.
    """
    handlers = fit_air_side(documented, previous, logs, loads.flow_share)
    documented = replace(documented, plant=documented.plant.apply_fitted_values(handlers))
    deviations = dict[str, Array]()
    meters, at_bound = dict[str, MeterModel](), list[str]()
    earlier = {
        name: values
        for name in _ELECTRIC_PRIORS | _GAS_PRIORS
        if not np.array_equal(
            values := getattr(previous.plant, name), getattr(documented.plant, name)
        )
    }
    for name in ("electric_kw", "site_kw", "gas_kw"):
        if name == "site_kw" and "electric_kw" in meters:
            continue
        if problem := _MeterProblem.build(name, documented.plant, logs, loads, allowed):
            values, sd, meters[name], rejected = problem.solve(earlier)
            handlers |= values
            deviations |= sd
            at_bound += rejected
    handlers = {name: values for name, values in earlier.items() if name not in at_bound} | handlers
    # Plans forecast all that the site's meter shows beyond this HVAC, whatever the hvac_ratio.
    hvac_kw = compute_electric_kw(documented.plant.apply_fitted_values(handlers), loads)
    other_kw = logs.get_meter_kw("site_kw") - fill_nan(logs.get_meter_kw("electric_kw"), hvac_kw)
    used, table = allowed & ~np.isnan(other_kw + logs.exposure.outdoor_temp_c), None
    if used.sum() >= _MIN_OTHER_LOAD_DAYS * logs.steps_per_day:
        regression = OtherLoadRegression(logs, _select_inliers(other_kw, used))
        table = regression.fit_table(other_kw)
        if "electric_kw" in meters:
            meters["site_kw"] = meters["electric_kw"]._replace(other_load=table)
    fit = replace(
        fit,
        handler_ids=documented.handler_ids if handlers else (),
        handlers=handlers,
        handler_sd=deviations,
        other_load=table,
        meters=meters,
    )
    return PlantFit(fit, at_bound)


class _MeterProblem(NamedTuple):
    """One meter's least-squares problem, on its readings and on their daily means."""

    name: str
    plant: Plant
    loads: Loads
    metered_kw: Array
    used: Mask
    day: Indices  # over the used steps
    steps_per_day: int
    sigma_kw: float
    other: OtherLoadRegression | None

    @classmethod
    def build(
        cls, name: str, plant: Plant, logs: Logs, loads: Loads, allowed: Mask
    ) -> _MeterProblem | None:
        """Return None if the meter has too few readings, or reads zero."""
        metered_kw, hvac_kw = logs.get_meter_kw(name), compute_hvac_kw(name, plant, loads)
        used, other = allowed & ~np.isnan(metered_kw + hvac_kw), None
        days = used.sum() / logs.steps_per_day
        if days < (_MIN_OTHER_LOAD_DAYS if name == "site_kw" else 1):
            return None
        if name != "electric_kw" and days >= _MIN_OTHER_LOAD_DAYS:
            used = _select_inliers(metered_kw - hvac_kw, used)
            other = OtherLoadRegression(logs, used, hvac_kw if name == "gas_kw" else None)
        if np.quantile(metered_kw[used], 0.9) <= 0:
            return None
        high_kw = np.quantile(np.maximum(hvac_kw, metered_kw * (name != "site_kw"))[used], 0.9)
        day = np.unique(logs.day[used], return_inverse=True)[1]
        # A boiler that is off leaves only noise, which says nothing of its efficiency.
        sigma_kw = _METER_ERROR * max(
            float(high_kw), _MIN_HIGH_KW_PER_KG_S * plant.max_flow_kg_s.sum()
        )
        return cls(name, plant, loads, metered_kw, used, day, logs.steps_per_day, sigma_kw, other)

    def solve(
        self, earlier: dict[str, Array]
    ) -> tuple[dict[str, Array], dict[str, Array], MeterModel, list[str]]:
        """Return plant values and deviations, the meter's model, and the fields at a bound.

        A multiple that ends on the bound that draws the most power frees `hvac_ratio`. Any other
        that ends on a bound is fixed at the document's value, and the rest are fitted again.
        So is a field that the logs do not measure, at its `earlier` value if it has one.
        """
        priors, at_bound = (
            dict(_GAS_PRIORS if self.name == "gas_kw" else _ELECTRIC_PRIORS),
            list[str](),
        )
        if "fan_linear_share" in priors and (share := estimate_static_share(self.plant)):
            priors["fan_linear_share"] = priors["fan_linear_share"]._replace(centre=share)
        problem = self
        while True:
            values, deviations = problem._minimize(priors)
            sides = {
                name: side
                for name, prior in priors.items()
                for side, bound in ((-1, prior.low), (1, prior.high))
                if prior.is_multiple and abs(values[name] - bound) < _BOUND_TOLERANCE * prior.spread
            }
            kept = {
                name: earlier[name]
                for name in priors.keys() & earlier.keys()
                if deviations[name] > _MAX_MEASURED_SD * priors[name].spread
            }
            if not sides and not kept:
                break
            needs_more = any((side < 0) == (name == "cooling_cop") for name, side in sides.items())
            if needs_more and "hvac_ratio" not in priors:
                priors["hvac_ratio"] = _RATIO_PRIOR
            elif sides:
                at_bound += sides
                priors = {name: prior for name, prior in priors.items() if name not in sides}
            else:
                problem = problem._replace(plant=problem.plant.apply_fitted_values(kept))
                priors = {name: prior for name, prior in priors.items() if name not in kept}
        curves = problem._decode(values)
        ratio, load_kw = values.get("hvac_ratio", 1.0), problem._compute_unexplained_kw(values)
        table = problem.other.fit_table(load_kw) if problem.other else None
        sd = {
            name: problem._decode(values | {name: values[name] + deviations[name]})[name]
            - curves[name]
            for name in curves
        }
        return curves, sd, MeterModel(round(ratio, 3), table), at_bound

    def _minimize(self, priors: dict[str, PlantPrior]) -> tuple[dict[str, float], dict[str, float]]:
        if not priors:
            return {}, {}
        centre, spread, low, high, _ = np.array(list(priors.values())).T
        step_weight = np.sqrt(_INDEPENDENT_SAMPLES_PER_DAY / self.steps_per_day)
        daily_weight = _GAS_DAILY_WEIGHT if self.name == "gas_kw" else _ELECTRIC_DAILY_WEIGHT
        sigma_kw = self.sigma_kw
        if "hvac_ratio" in priors:  # The errors are then as large as the meter's HVAC, not ours.
            swing_kw = np.ptp(np.quantile(self.metered_kw[self.used], (0.1, 0.9)))
            sigma_kw = max(sigma_kw, _METER_ERROR * swing_kw)

        def compute_residuals(point: Array) -> Array:
            values = dict(zip(priors, point, strict=True))
            load_kw = self._compute_unexplained_kw(values)
            errors_kw, penalties_kw = load_kw[self.used], np.empty(0)
            if self.other:
                errors_kw, penalties_kw = self.other.compute_residuals_kw(load_kw)
            # The tanh caps an outlier's weight at three standard deviations.
            errors = 3 * np.tanh(np.append(errors_kw, penalties_kw) / (3 * sigma_kw))
            daily = np.bincount(self.day, errors[: len(errors_kw)]) / self.steps_per_day
            return np.concatenate(
                [step_weight * errors, daily_weight * daily, (point - centre) / spread]
            )

        result = least_squares(compute_residuals, centre + 1e-3, bounds=(low, high))
        sample_count = _INDEPENDENT_SAMPLES_PER_DAY * len(self.day) / self.steps_per_day
        # With an other load, small residuals do not show that the split is right.
        for _ in range(0 if self.other else 2):
            scale = np.linalg.norm(result.fun[: -len(priors)]) / sample_count**0.5
            sigma_kw *= float(np.clip(scale, _MIN_ERROR_SCALE, 1))
            result = least_squares(compute_residuals, result.x, bounds=(low, high))
        variances = np.diag(np.linalg.inv(result.jac.T @ result.jac))
        deviations = np.minimum(np.sqrt(variances * max(2 * result.cost / sample_count, 1)), spread)
        return (
            dict(zip(priors, result.x.tolist(), strict=True)),
            dict(zip(priors, deviations.tolist(), strict=True)),
        )

    def _decode(self, values: dict[str, float]) -> dict[str, Array]:
        """Return the fields of Plant, by air handler, for the optimizer's `values`."""
        priors, ones = _ELECTRIC_PRIORS | _GAS_PRIORS, np.ones(len(self.plant.cooling_cop))
        curves = {
            name: value * (getattr(self.plant, name) if priors[name].is_multiple else ones)
            for name, value in values.items()
            if name in priors
        }
        if "cooling_cop_drop_per_k" in curves:
            curves["cooling_cop_drop_per_k"] *= curves.get("cooling_cop", self.plant.cooling_cop)
        return curves

    def _compute_unexplained_kw(self, values: dict[str, float]) -> Array:
        plant = replace(self.plant, **self._decode(values))  # type: ignore[arg-type]
        hvac_kw = compute_hvac_kw(self.name, plant, self.loads)
        return self.metered_kw - values.get("hvac_ratio", 1.0) * hvac_kw
