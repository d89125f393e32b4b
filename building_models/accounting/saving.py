"""Simulates a past day twice: with the setpoints that were sent, and with thermostats.

Neither run is compared with a meter, so model and meter errors affect both equally. Where zoneflow
was inactive or not followed, both runs get the same setpoints.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from building_models.accounting.metered import GriddedReadings
from building_models.accounting.paired_simulation import (
    HANDLER_COMMANDS,
    Commands,
    PairedSimulation,
    Scenario,
)
from building_models.accounting.simulated_bill import BillingTerms, compute_energy_cost
from building_models.arrays import Array, Mask, fill_nan
from building_models.control.overrides import Controls
from building_models.control.setpoints import Setpoints
from building_models.site.envelope import SETPOINTS
from building_models.site.site import Site
from building_models.stored_keys import store_as
from building_models.tariffs.demand import ANY_TIME, WindowPeaks

TRACKING_TOLERANCE_K = 1.0
SETPOINT_TOLERANCE_K = 0.5
# A zone that misses its setpoints for more of a day is taken to meet them by chance in the rest.
MAX_MISSED_SHARE = 0.1

type SentByStep = Sequence[Setpoints | None]  # one a step; None where zoneflow was not active


def select_followed_commands(
    site: Site,
    sent: Commands,
    baseline: Commands,
    metered: GriddedReadings,
    active: Mask,
    in_day: Mask,
) -> tuple[Commands, Mask]:
    """Return `sent` where it was followed, else `baseline`, and the (zones, steps) mask."""
    temp_c = metered.temp_c.mean
    error_k = np.maximum(sent.heating_setpoint_c - temp_c, temp_c - sent.cooling_setpoint_c)
    zones = active & ~np.isnan(error_k) & ~_find_tracking_failures(error_k, active & in_day)
    # Few logs have supply temperatures. Without one, an air handler counts as its zones do.
    handlers = (site.sum_by_handler(zones) > 0) & ~np.isnan(sent.supply_temp_c)
    handlers &= ~_find_tracking_failures(
        np.abs(metered.supply_temp_c.mean - sent.supply_temp_c), active & in_day
    )
    followed = Commands._make(
        np.where(handlers if name in HANDLER_COMMANDS else zones, *values)
        for name, *values in zip(Commands._fields, sent, baseline, strict=True)
    )
    # Less ventilation for unexpected occupants must not count as a saving.
    min_flow = np.maximum(followed.min_flow_kg_s, baseline.min_flow_kg_s)
    pressure_pa = fill_nan(followed.duct_pressure_pa, baseline.duct_pressure_pa)
    return followed._replace(min_flow_kg_s=min_flow, duct_pressure_pa=pressure_pa), zones


def find_setpoint_mismatches(
    site: Site, sent_by_step: SentByStep, metered: GriddedReadings
) -> Mask:
    """Return a (zones, steps) mask of where a box reported a setpoint that it was not sent."""
    unknown_c = np.full(len(site.zone_ids), np.nan)
    mismatches = np.zeros((len(site.zone_ids), len(sent_by_step)), bool)
    for name in metered.fields.intersection(SETPOINTS) if any(sent_by_step) else ():
        sent_c = np.transpose(
            [setpoints.zones[name] if setpoints else unknown_c for setpoints in sent_by_step]
        )
        # Accept adjacent steps' values: a change takes time to arrive, and readings lag.
        padded_c = np.pad(sent_c, ((0, 0), (1, 1)), mode="edge")
        adjacent_c = np.stack([padded_c[:, :-2], sent_c, padded_c[:, 2:]])
        reported_c = metered.resample_field(name).mean
        error_k = np.maximum(
            adjacent_c.min(axis=0) - reported_c, reported_c - adjacent_c.max(axis=0)
        )
        mismatches |= error_k > SETPOINT_TOLERANCE_K
    return mismatches


def _find_tracking_failures(error_k: Array, evaluated: Mask) -> Mask:
    missed = error_k > TRACKING_TOLERANCE_K
    observed_steps = (evaluated & ~np.isnan(error_k)).sum(axis=1, keepdims=True)
    exceeds_limit = (missed & evaluated).sum(
        axis=1, keepdims=True
    ) > MAX_MISSED_SHARE * observed_steps
    failures: Mask = missed | exceeds_limit
    return failures


@store_as(
    "active_hours followed_hours thermostat_energy_cost energy_saving peak_kw discomfort_kh "
    "window_peaks_kw"
)
@dataclass(frozen=True, kw_only=True)
class ModelledDay:
    """A day's simulated results. Pairs are (zoneflow, thermostats)."""

    active_hours: float
    followed_hours: float  # of those, for the mean zone
    thermostat_energy_cost: float  # in those hours
    energy_saving: float
    peak_kw: Sequence[float]
    discomfort_kh: Sequence[float]
    window_peaks_kw: Sequence[WindowPeaks] = ({}, {})


class ControlRecord(NamedTuple):
    """The setpoints that zoneflow sent, and the operators' overrides and events."""

    sent: SentByStep
    controls: Controls


def simulate_day_pair(
    scenario: Scenario,
    terms: BillingTerms,
    metered: GriddedReadings,
    record: ControlRecord,
    first_step: int,
) -> ModelledDay:
    """Simulate both runs. Steps before `first_step` are warm-up, so each pays for stored heat.

    The baseline has the operators' overrides too, so their effect is not credited to zoneflow.
    """
    site = scenario.site
    middle_c = site.use.occupied_c.mean(axis=1)
    pair = PairedSimulation(
        scenario=scenario,
        terms=terms,
        baseline=Commands.from_setpoints([scenario.compute_setpoints(controls=record.controls)]),
        start=(middle_c, middle_c),
        first_step=first_step,
    )
    placeholder = next(filter(None, record.sent))  # for the steps that `was_sent` masks
    sent = Commands.from_setpoints([setpoints or placeholder for setpoints in record.sent])
    was_sent, in_day = np.array([setpoints is not None for setpoints in record.sent]), pair.billed
    sent, followed = select_followed_commands(site, sent, pair.baseline, metered, was_sent, in_day)
    runs, active = (pair.simulate_commands(sent), pair.baseline_run), was_sent & in_day
    mpc_cost, baseline_cost = (
        terms.step_h * compute_energy_cost(terms.tariff, run.electric_kw, run.gas_kw)
        for run in runs
    )
    # After control returns to the BMS, a gain from stored heat is ignored but a rebound counts.
    rebound = min((baseline_cost - mpc_cost)[in_day & ~active].sum(), 0.0)
    mpc_kw, baseline_kw = (run.electric_kw for run in runs)
    mpc_kw = np.where(active, mpc_kw, np.maximum(mpc_kw, baseline_kw))
    peaks_kw = [
        dict(terms.compute_window_peaks_kw(power_kw, in_day)) for power_kw in (mpc_kw, baseline_kw)
    ]
    return ModelledDay(
        active_hours=float(active.sum() * terms.step_h),
        followed_hours=float(followed.mean(axis=0)[in_day].sum() * terms.step_h),
        thermostat_energy_cost=float(baseline_cost[active].sum()),
        energy_saving=float((baseline_cost - mpc_cost)[active].sum() + rebound),
        peak_kw=[peaks.pop(ANY_TIME) for peaks in peaks_kw],
        window_peaks_kw=peaks_kw,
        discomfort_kh=[pair.compute_discomfort_kh(run, active) for run in runs],
    )
