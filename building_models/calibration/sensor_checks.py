"""Detect spikes, stuck sensors and wrong units in raw samples. NaN is a missing sample."""

from collections.abc import Mapping

import numpy as np
from scipy.ndimage import median_filter

from building_models.arrays import Array, Mask
from building_models.calibration.verdicts import Finding, FitVerdict
from building_models.documents.measurement import READING_FIELDS
from building_models.site.site import Site
from building_models.site.zones import AIR_KG_PER_L
from building_models.times import HOUR_S
from building_models.timeseries import MAX_GAP_S
from building_models.units import CFM

MIN_CHANGE_COUNT = 4
_MIN_SUPPLIED_S = 2 * HOUR_S
_KG_S_PER_UNIT = {"cfm": 1 / CFM.from_si(1.0), "L/s": AIR_KG_PER_L, "m3/h": AIR_KG_PER_L / 3.6}
# These four are peak airflows divided by the box's rating.
_PLAUSIBLE_PEAK_RANGE, _TYPICAL_PEAK = (0.15, 1.3), 0.75
_MAX_PEAK, _MIN_PEAK = 2.0, 0.03
_MIN_SAMPLES = 24
_MIN_AUTOCORRELATION = 0.5  # The sensor noise of a closed box has none.
_REIMPORT = "import the trends again"


def mask_temperature_faults(name: str, times_s: Array, temps_c: Array) -> Array:
    """Return `temps_c` with NaN for spikes and stuck runs, by the thresholds of field `name`."""
    limits = READING_FIELDS[name].valid_range
    known = np.flatnonzero(~np.isnan(temps_c))
    if not len(known):
        return temps_c
    values_c = temps_c[known]
    changes = np.diff(values_c, prepend=np.nan) != 0
    logged_s = np.minimum(np.diff(times_s[known], prepend=times_s[known[0]]), MAX_GAP_S)
    run = np.cumsum(changes)
    moves_k = np.abs(np.diff(values_c))[changes[1:]]
    coarse = len(moves_k) >= MIN_CHANGE_COUNT and moves_k.min() >= limits.coarse_resolution
    stuck_after_h = limits.fit_coarse_stuck_after_h if coarse else limits.fit_stuck_after_h
    stuck = np.bincount(run, logged_s * ~changes)[run] >= stuck_after_h * HOUR_S
    spike = np.abs(values_c - median_filter(values_c, 5, mode="mirror")) > limits.fit_spike
    cleaned_c = temps_c.copy()
    cleaned_c[known[stuck | spike]] = np.nan
    return cleaned_c


def find_dead_flow(flow_kg_s: Array, is_supplied: Mask, step_s: float) -> Mask:
    """Return long runs of zero airflow that include hours in which the box must have had air."""
    run, is_zero = np.cumsum(flow_kg_s > 0), flow_kg_s == 0
    length_s, supplied_s = (
        step_s * np.bincount(run, mask)[run] for mask in (is_zero, is_zero & is_supplied)
    )
    stuck_after_s = READING_FIELDS["flow_kg_s"].valid_range.fit_stuck_after_h * HOUR_S
    return np.asarray(is_zero & (length_s >= stuck_after_s) & (supplied_s >= _MIN_SUPPLIED_S))


def find_wrong_flow_units(site: Site, flows: Array) -> list[Finding]:
    """Compare raw `flows`, shaped (zones, samples) and not range-checked, with the box ratings."""
    rating = site.boxes.max_flow_kg_s
    positive = (row[row > 0] for row in flows)
    peak = np.array(
        [np.quantile(row, 0.9) if len(row) >= _MIN_SAMPLES else np.nan for row in positive]
    )
    too_high, too_low = peak > _MAX_PEAK * rating, peak < _MIN_PEAK * rating
    too_low[too_low] = [_is_autocorrelated(row) for row in flows[too_low]]
    findings = []
    ratios = {unit: peak * kg_s / rating for unit, kg_s in _KG_S_PER_UNIT.items()}
    for zones, units in _group_by_likely_unit(too_high, ratios | {"percent": peak / 100}):
        hint = f", and looks like {units} taken as kg/s" if units else ""
        problem = f"The airflow is far above the box's rating in {{}}{hint}."
        remedy = f"Give the point's true unit and {_REIMPORT}, or correct max_flow_kg_s."
        if units == "percent":
            remedy = f"Map the point to damper_percent, and {_REIMPORT}."
        findings.append(Finding(zones, FitVerdict.POOR, problem, remedy))
    ratios = {unit: peak / kg_s / rating for unit, kg_s in _KG_S_PER_UNIT.items()}
    ratios["percent"] = 100 * peak / rating**2
    for zones, units in _group_by_likely_unit(too_low, ratios):
        hint = f", and looks like kg/s taken as {units}" if units else ""
        problem = f"The airflow stays under {_MIN_PEAK:.0%} of the box's rating in {{}}{hint}."
        remedy = f"Correct max_flow_kg_s, or give the point's true unit and {_REIMPORT}."
        findings.append(Finding(zones, FitVerdict.POOR, problem, remedy))
    return findings


def find_fractional_percents(samples: Mapping[str, Array]) -> dict[str, Finding]:
    """Return, by field, the valves and dampers that move widely but only between 0 and 1."""
    findings = {}
    for name in samples.keys() & {"damper_percent", "reheat_percent"}:
        values = samples[name]
        zones = ((values > 0) & (values < 1)).sum(axis=1) >= _MIN_SAMPLES
        zones &= ~(values > 1).any(axis=1) & (values > 0.5).any(axis=1)
        zones[zones] = [_is_autocorrelated(row) for row in values[zones]]
        if zones.any():
            problem = f"{name} never exceeds 1 in {{}}, so it looks like a fraction."
            remedy = f"Multiply it by 100, and {_REIMPORT}."
            findings[name] = Finding(zones, FitVerdict.POOR, problem, remedy)
    return findings


def _is_autocorrelated(row: Array) -> bool:
    centred = row[~np.isnan(row)] - np.nanmean(row)
    return bool(centred[1:] @ centred[:-1] > _MIN_AUTOCORRELATION * (centred @ centred))


def _group_by_likely_unit(zones: Mask, peaks: Mapping[str, Array]) -> list[tuple[Mask, str]]:
    """Group zones by the units that give a plausible peak, with the likeliest unit named first.

    One export seldom mixes units, so the unit that suits the most zones is assigned first.
    """
    low, high = _PLAUSIBLE_PEAK_RANGE
    groups: list[tuple[Mask, str]] = []
    remaining = zones.copy()
    while remaining.any():
        matches = {unit: remaining & (low <= peak) & (peak <= high) for unit, peak in peaks.items()}
        group = max(matches.values(), key=np.count_nonzero)
        if not group.any():
            return [*groups, (remaining, "")]
        distances = {
            unit: abs(np.log(np.median(peaks[unit][group]) / _TYPICAL_PEAK))
            for unit, matched in matches.items()
            if matched[group].all()
        }
        groups.append((group, " or ".join(sorted(distances, key=distances.__getitem__))))
        remaining &= ~group
    return groups
