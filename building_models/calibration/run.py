"""One calibration: fit without the latest days, score on them, then fit on all days."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import count
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from building_models.arrays import Mask, fill_nan, reindex_rows
from building_models.calibration import log_checks, report
from building_models.calibration.capacity import fit_capacities
from building_models.calibration.fit import Fit, calibrated
from building_models.calibration.meter_fit import (
    PlantFit,
    compute_logged_loads,
    fit_heat_supply,
    fit_plant,
)
from building_models.calibration.parameters import COVARIANCE_FIELDS
from building_models.calibration.trend_logs import Logs, resample_trend_logs
from building_models.calibration.verdicts import Finding, FitVerdict, check_energy, grade_fit
from building_models.calibration.zone_fit import EnvelopeFitter, find_setpoint_moves
from building_models.forecasts.posted import ForecastSeries
from building_models.measurements.readings import Reading
from building_models.measurements.setpoint_tracking import SentSetpoints
from building_models.messages import Message, describe_parts, encode_warnings
from building_models.site.site import Site

_PASS_COUNT = 3
_SETPOINTS = ("heating_setpoint_c", "cooling_setpoint_c")
_SECONDARY_FIELDS = ("solar_aperture_m2", "valve_scale")  # Plans store no heat on these.


@dataclass(frozen=True)
class Calibration:
    fit: Fit
    better: bool  # than the model in use, in temperature and energy on the held-out days
    report: dict[str, Any]


def calibrate(
    documented: Site,
    in_use: Site,
    readings: Iterable[Reading],
    posted: ForecastSeries,
    span: tuple[datetime, datetime],
    progress: Callable[[float], None] = lambda _: None,
    served_setpoints: Iterable[SentSetpoints] = (),
    faulty_spans: Mapping[str, Sequence[tuple[datetime, datetime]]] | None = None,
) -> Calibration:
    """Fit a building's model to its trend logs, and test the fit on days that it has not seen.

    Args:
        documented: The building as its document describes it. The fit's priors come from it.
        in_use: The model that the fit is compared with; `documented` if there is no earlier fit.
            Its estimates from other seasons are pooled with these logs.
        readings: The logs, oldest first, from `read_measurement`.
        posted: Forecasts for the same days, which replace weather and people that are not logged.
        span: The first and last time of the readings to use, each with a time zone.
        progress: Called with the share of the work that is done, from 0 to 1.
        served_setpoints: The service's record of what it sent the BMS, oldest first. The active
            moves help to identify the heat capacities, and the outdoor airflow sets the coil loads.
        faulty_spans: By zone id, the times in which an equipment fault distorts its logs.

    Raises:
        TooLittleData: No zone has enough logs. Its `missing` says what to supply.
    """
    logs = resample_trend_logs(documented, readings, posted, span, in_use.boxes.has_radiator)
    logs, exclusions = log_checks.exclude_faulty_spans(documented, logs, faulty_spans or {})
    fittable, unfitted = log_checks.select_fittable_zones(documented, logs)
    logs, held_out = (
        add_served_setpoints(logs, served_setpoints),
        log_checks.select_held_out_steps(logs),
    )
    moves = find_setpoint_moves(*(logs.signals[name] for name in _SETPOINTS))
    done, total = count(1), _PASS_COUNT * int(fittable.sum())
    fitter = EnvelopeFitter(
        documented, in_use, logs, fittable, moves, lambda: progress(next(done) / total)
    )

    def fit_model(allowed: Mask) -> PlantFit:
        fit = fitter.fit_zones(allowed, fit_heat_supply(documented, in_use, logs, allowed))
        loads = compute_logged_loads(calibrated(documented, fit), logs)
        fit, at_bound = fit_plant(fit, documented, in_use, logs, loads, allowed)
        site = calibrated(documented, fit)
        return PlantFit(fit_capacities(fit, site, in_use, logs, loads), at_bound)

    with threadpool_limits(1):  # BLAS threads only add overhead on matrices this small.
        faults = [*logs.findings, *log_checks.find_clock_shifts(documented, logs, posted, fittable)]
        faults += exclusions
        fitter.fit_walls(~held_out, fit_heat_supply(documented, in_use, logs, ~held_out))
        tested = fit_model(~held_out).fit
        fit, plant_at_bound = fit_model(np.ones_like(held_out))
        models = {"fit": calibrated(documented, tested), "in_use": in_use}
        scores = report.score_models(models, logs, held_out)
    gaps, bounds = (
        log_checks.find_coverage_gaps(documented, logs, fittable),
        _check_bounds(documented, fit),
    )
    summary = report.describe_fit(scores, fit)
    summary |= {"plant_at_bound": plant_at_bound, "setpoint_moves": int(moves.sum())}
    summary |= encode_warnings(
        _list_warnings(documented, logs, fit, summary, faults + bounds, unfitted)
    )
    summary = grade_fit(
        summary,
        np.ptp(documented.use.occupied_c, axis=1),
        logs.is_complete.sum(axis=1) / logs.steps_per_day,
        [*unfitted, *faults, *gaps, *bounds],
    )
    verdicts = [FitVerdict(summary["zones"][name]["verdict"]) for name in fit.zone_ids]
    flags = {"poor_fit": np.array([verdict.uses_rules for verdict in verdicts], np.float64)}
    return Calibration(
        replace(fit, zones=fit.zones | flags), report.is_improvement(scores), summary
    )


def add_served_setpoints(logs: Logs, served_setpoints: Iterable[SentSetpoints]) -> Logs:
    """Fill in the zone setpoints and outdoor airflows that are not logged with the served ones."""
    served = {
        name: np.full((logs.grid.steps + 1, len(logs.signals[name])), np.nan)
        for name in (*_SETPOINTS, "outdoor_air_kg_s")
    }
    is_start = np.zeros(logs.grid.steps + 1, np.bool_)
    for sent in served_setpoints:
        step = (sent.time.timestamp() - logs.grid.start_s) // logs.grid.step_s
        index = int(np.clip(step, 0, logs.grid.steps))
        values = {**sent.zones, **sent.air_handlers} if sent.active else {}
        for name, table in served.items():
            table[index] = values.get(name, np.nan)
        is_start[index] = True
    latest = np.maximum.accumulate(is_start * np.arange(len(is_start)))[:-1]
    filled = {name: fill_nan(logs.signals[name], table[latest].T) for name, table in served.items()}
    return replace(logs, signals={**logs.signals, **filled})


def _check_bounds(site: Site, fit: Fit) -> list[Finding]:
    at_bound = reindex_rows(fit.zones["at_bound"], fit.zone_ids, site.zone_ids) > 0
    remedy = "Check the floor area, the box's ratings and air handler, and the points' units."
    return [
        Finding(
            zones,
            FitVerdict.USABLE if name in _SECONDARY_FIELDS else FitVerdict.POOR,
            f"The fit drives {name} to its physical limit in {{}}.",
            remedy,
        )
        for name, zones in zip(COVARIANCE_FIELDS, at_bound.T, strict=True)
        if zones.any()
    ]


def _list_warnings(
    site: Site,
    logs: Logs,
    fit: Fit,
    summary: dict[str, Any],
    faults: list[Finding],
    unfitted: list[Finding],
) -> list[str]:
    """Faults come first, since they must be corrected before the rest matters."""
    zone_ids = site.zone_ids
    missing = [finding.format_message(zone_ids) for finding in unfitted]
    warnings = [text for fault in faults if (text := fault.format_message(zone_ids)) not in missing]
    warnings += [message for _, message in check_energy(summary | {"unmetered_fuels": []})]
    warnings += [f"Not fitted: {text}" for text in missing] + logs.warnings
    if (zones := fit.zones["has_radiator"] > 0).any():
        names = describe_parts("zone", fit.zone_ids, zones)
        warnings.append(
            f"The valve heats with no supply air in {names}, so a radiator is modelled. Set "
            "terminal to 'radiator' to confirm it."
        )
    offsets = fit.zones["fan_off_flow_kg_s"] / reindex_rows(
        site.boxes.max_flow_kg_s, zone_ids, fit.zone_ids
    )
    if (zones := offsets > 0.05).any():
        names = describe_parts("zone", fit.zone_ids, zones)
        warnings.append(
            f"Airflow is read while the fan is off in {names}, and counts as none. Zero the flow "
            "sensor, or correct the zone's air_handler."
        )
    return warnings if fit.meters.keys() - {"gas_kw"} else [*warnings, Message("plant_not_fitted")]
