"""Splits an expected saving into measures, and gives its interval.

Both only rerun zoneflow's commands with changes, so neither needs another plan.
"""

from dataclasses import replace
from itertools import pairwise
from statistics import NormalDist
from typing import Any

import numpy as np

from building_models.accounting.paired_simulation import Commands, PairedSimulation
from building_models.arrays import Array, fill_nan, reindex_rows
from building_models.calibration.fit import Fit
from building_models.calibration.parameters import COVARIANCE_FIELDS, STRUCTURAL
from building_models.simulation.logged_baseline import LoggedBaseline
from building_models.site.site import Site
from building_models.times import HOUR_S
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

CONFIDENCE = 0.9
_PARAMETER_DRAWS, _FORECAST_DRAWS = 16, 6
# The gains are not drawn, since the unexplained gain would cancel them.
_DRAWN_FIELDS = (*STRUCTURAL, "valve_scale")
_SHARED_VARIANCE = 0.5  # of a zone parameter's, since zones share their sun, wind and priors
# Standard deviations of logarithms, for what no fit measures.
_ZONE_PRIOR_SD, _INTAKE_SD, _DEFAULT_INTAKE_SD = 0.5, 0.2, 0.5
_MAX_LOG_FACTOR = 5  # The relative variance of a parameter that is fitted near 0 is unbounded.
_PLANT_PRIOR_SD = {
    "fan_kw_at_max_flow": 0.5,
    "cooling_cop": 0.3,
    "electric_per_heat": 0.2,
    "gas_per_heat": 0.3,
}
# Standard deviations of a day-ahead forecast's errors, which persist for _FORECAST_ERROR_S.
_OUTDOOR_ERROR_K, _SOLAR_ERROR, _PEOPLE_ERROR = 1.5, 0.2, 0.25
_FORECAST_ERROR_S = 12 * HOUR_S


def analyze_saving(baseline: LoggedBaseline, planned: Commands, fit: Fit | None) -> dict[str, Any]:
    """Return the saving with its interval and measures, as JSON values."""
    pair, sequences = baseline.pair, baseline.build_sequences()
    stages = _build_stages(pair, sequences, planned)
    costs = [_compute_costs(pair, commands) for commands in (pair.baseline, *stages.values())]
    measures = dict(zip(stages, (before - after for before, after in pairwise(costs)), strict=True))
    central, rng = _compute_savings(costs[0], costs[-1]), np.random.default_rng(0)

    by_parameters = []
    for _ in range(_PARAMETER_DRAWS):
        drawn = _draw_model(baseline, fit, rng)
        by_parameters.append(
            _compute_savings(*(_compute_costs(drawn, c) for c in (drawn.baseline, planned)))
        )
    # Thermostats follow any weather. Only what the plans add to them rests on forecasts.
    by_forecasts, unshifted = [], list(stages.values())[-2]
    for _ in range(_FORECAST_DRAWS):
        drawn = _draw_conditions(pair, rng)
        shifting = _compute_costs(drawn, unshifted) - _compute_costs(drawn, planned)
        by_forecasts.append(_compute_savings(costs[0], costs[-2] - shifting))
    # No measure is known better than the heat balance that predicts it.
    discrepancy = _compute_heat_error(pair) * np.linalg.norm(list(measures.values()), axis=0)
    draws = {
        "parameters": by_parameters,
        "forecasts": by_forecasts,
        "model": [_compute_savings(costs[0], costs[-1] + discrepancy)],
    }
    quantile = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
    margins = {
        source: quantile * np.sqrt(np.mean((np.array(savings) - central) ** 2, axis=0))
        for source, savings in draws.items()
    }
    margin = np.linalg.norm(list(margins.values()), axis=0)
    # The HVAC cannot save more than it costs, so zoneflow's cost falls by a factor.
    remaining = _compute_savings(costs[0], np.zeros(2)) - central
    high = central - np.abs(remaining) * np.expm1(-margin / np.maximum(np.abs(remaining), 1e-9))
    total, energy = (
        _describe_interval(*rows, has_share=cost > 0)
        for *rows, cost in zip(central, central - margin, high, costs[0], strict=True)
    )
    ventilated = _add_required_ventilation(pair, sequences, planned)
    return total | {
        "energy": energy,
        "measures": {name: round(float(saving[0]), 6) for name, saving in measures.items()},
        "margins": {source: round(float(values[0, 0]), 6) for source, values in margins.items()},
        "ventilation_cost": round(
            max(float(_compute_costs(pair, ventilated)[0] - costs[1][0]), 0), 6
        ),
    }


def _build_stages(
    pair: PairedSimulation, sequences: Commands, planned: Commands
) -> dict[str, Commands]:
    """Return commands that adopt one more of zoneflow's measures each, and end at `planned`."""
    in_use = pair.scenario.requirements.min_flow_kg_s > 0
    changes = {
        "schedule": {},
        "minimum_airflow": {"min_flow_kg_s": planned.min_flow_kg_s * in_use},
        "outdoor_air": {"outdoor_air_kg_s": planned.outdoor_air_kg_s},
        "supply_air_reset": {"supply_temp_c": planned.supply_temp_c},
        "duct_pressure": {"duct_pressure_pa": planned.duct_pressure_pa},
        "load_shifting": planned._asdict(),
    }
    return {name: (sequences := sequences._replace(**change)) for name, change in changes.items()}


def _add_required_ventilation(
    pair: PairedSimulation, sequences: Commands, planned: Commands
) -> Commands:
    """Raise the BMS's minimum airflows and intake to zoneflow's, wherever they are lower."""
    scenario, intake_kg_s = pair.scenario, sequences.outdoor_air_kg_s
    bms_kg_s = fill_nan(intake_kg_s, scenario.site.plant.min_outdoor_air_kg_s[:, None])
    return sequences._replace(
        min_flow_kg_s=np.maximum(sequences.min_flow_kg_s, scenario.requirements.min_flow_kg_s),
        outdoor_air_kg_s=np.where(
            planned.outdoor_air_kg_s > bms_kg_s, planned.outdoor_air_kg_s, intake_kg_s
        ),
    )


def _compute_costs(pair: PairedSimulation, commands: Commands) -> Array:
    """Return the total cost and the energy cost."""
    run = pair.simulate_commands(commands)
    cost = pair.terms.compute_totals(run.electric_kw, run.gas_kw, pair.billed)["cost"]
    return np.array([cost["total"], cost["energy"]])


def _compute_savings(baseline_costs: Array, costs: Array) -> Array:
    """Return a row for each cost, with its saving in money and as a share."""
    savings = baseline_costs - costs
    return np.column_stack([savings, savings / np.maximum(baseline_costs, 1e-9)])


def _describe_interval(
    central: Array, low: Array, high: Array, *, has_share: bool
) -> dict[str, Any]:
    costs, shares = np.array([central, low, high]).T.round(6).tolist()
    names = "cost", "cost_low", "cost_high", "share", "share_low", "share_high"
    return dict(zip(names, costs + (shares if has_share else [None] * 3), strict=True))


def _compute_heat_error(pair: PairedSimulation) -> float:
    """Return the unexplained gain over the heat that the boxes delivered, as RMS values."""
    run, handler = pair.baseline_run, pair.scenario.site.boxes.handler
    delivered_kw = run.reheat_kw + CP * run.flow_kg_s * (run.supply_temp_c[handler] - run.temp_c)
    error_kw = np.linalg.norm(pair.scenario.unexplained_kw)
    return min(float(error_kw / max(np.linalg.norm(delivered_kw), 1e-9)), 1.0)


def _draw_model(
    baseline: LoggedBaseline, fit: Fit | None, rng: np.random.Generator
) -> PairedSimulation:
    """Draw log-normal parameters from the fit's posterior, or else from the priors."""
    site, logged = baseline.pair.scenario.site, baseline.pair.baseline
    shape = len(site.zone_ids), len(_DRAWN_FIELDS)
    noise = _SHARED_VARIANCE**0.5 * rng.normal(size=shape[1])
    noise = noise + (1 - _SHARED_VARIANCE) ** 0.5 * rng.normal(size=shape)
    variances, axes = np.linalg.eigh(_get_log_covariance(site, fit))
    log_factors = np.matvec(axes, np.sqrt(variances.clip(0)) * noise)
    *factors, valve = np.exp(log_factors.clip(-_MAX_LOG_FACTOR, _MAX_LOG_FACTOR)).T
    thermal = {
        name: getattr(site.thermal, name) * f for name, f in zip(STRUCTURAL, factors, strict=True)
    }
    plant = {}
    for name, prior_sd in _PLANT_PRIOR_SD.items():
        values, sd = getattr(site.plant, name), np.array(prior_sd)
        if fit and name in fit.handler_sd:
            fitted_sd = reindex_rows(fit.handler_sd[name], fit.handler_ids, site.handler_ids)
            sd = fill_nan(fitted_sd / np.maximum(values, 1e-9), prior_sd)
        plant[name] = values * np.exp(sd * rng.normal())
    intake = rng.normal()
    plant["min_outdoor_air_kg_s"] = site.plant.min_outdoor_air_kg_s * np.exp(_INTAKE_SD * intake)
    outdoor_share = (1 - site.plant.return_air_fraction) * np.exp(_DEFAULT_INTAKE_SD * intake)
    plant["return_air_fraction"] = 1 - np.minimum(outdoor_share, 1)
    site = replace(
        site, thermal=replace(site.thermal, **thermal), plant=replace(site.plant, **plant)
    )
    reheat_kw = logged.reheat_kw * np.where(baseline.valve_only, valve, 1.0)[:, None]
    return baseline.build_pair(site, logged._replace(reheat_kw=reheat_kw))


def _get_log_covariance(site: Site, fit: Fit | None) -> Array:
    """Return each zone's covariance of the logarithms of _DRAWN_FIELDS, to first order."""
    prior = np.tile(_ZONE_PRIOR_SD**2 * np.eye(len(_DRAWN_FIELDS)), (len(site.zone_ids), 1, 1))
    if fit is None or "covariance" not in fit.zones:
        return prior
    indices = [COVARIANCE_FIELDS.index(name) for name in _DRAWN_FIELDS]
    values = np.maximum(np.column_stack([fit.zones[name] for name in _DRAWN_FIELDS]), 1e-6)
    covariance = (
        fit.zones["covariance"][:, indices][..., indices] / values[:, None] / values[..., None]
    )
    return fill_nan(reindex_rows(covariance, fit.zone_ids, site.zone_ids), prior)


def _draw_conditions(pair: PairedSimulation, rng: np.random.Generator) -> PairedSimulation:
    """Return `pair` with weather and occupancy that differ from what the plans were given."""
    exposure, grid = pair.scenario.exposure, pair.scenario.grid
    position = (grid.starts_s - grid.start_s) / _FORECAST_ERROR_S
    knots = np.arange(position[-1] + 1)
    outdoor, solar, *people = (
        np.interp(position, knots, rng.normal(size=len(knots)))
        for _ in range(2 + len(exposure.people))
    )
    exposure = replace(
        exposure,
        outdoor_temp_c=exposure.outdoor_temp_c + _OUTDOOR_ERROR_K * outdoor,
        solar_w_m2=exposure.solar_w_m2 * np.exp(_SOLAR_ERROR * solar),
        people=exposure.people * np.exp(_PEOPLE_ERROR * np.array(people)),
    )
    return replace(pair, scenario=replace(pair.scenario, exposure=exposure))
