"""Replay a building's logged control on its model, with the zone loops acting."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from building_models.arrays import Array, Mask, fill_nan
from building_models.calibration.prediction import discretize_site, observe_mass_temp
from building_models.calibration.trend_logs import Logs, compute_reheat_kw
from building_models.measurements.box_output import STEADY_FLOW_SHARE
from building_models.site.site import Site
from building_models.thermal.heat_balance import ZoneInputs, compute_gains_kw, step_heat_balance
from building_models.thermal.hvac_power import Operation
from building_models.times import Grid

_HEATING_SHARE = 0.02  # of a coil's rating
_ABOVE_MINIMUM_SHARE = 0.05  # of a box's maximum airflow
_MINIMUM_PERCENTILE = 10


class AirflowSequence(NamedTuple):
    """A box's airflow while it is not cooling: base_kg_s + kg_s_per_kw * reheat. By zone."""

    base_kg_s: Array
    kg_s_per_kw: Array


def resample_log(logs: Logs, values: Array, grid: Grid) -> Array:
    """Return `values`, whose last axis is on `logs.grid`, at the middle of each step of `grid`."""
    middles_s = grid.starts_s + grid.step_s / 2
    index = ((middles_s - logs.grid.start_s) // logs.grid.step_s).astype(np.int64)
    is_covered = (index >= 0) & (index < logs.grid.steps)
    return np.where(is_covered, values[..., np.where(is_covered, index, 0)], np.nan)


class LoggedOperation:
    """Each box keeps its logged mode, and its loop holds the logged temperature.

    Replaying the logged airflow and heat would count the model's error as a saving or a loss. Here
    the model decides how much of each is needed. Where there are no logs, thermostats act.
    """

    def __init__(self, site: Site, logs: Logs, grid: Grid) -> None:
        resample = partial(resample_log, logs, grid=grid)
        boxes, max_flow = site.boxes, site.boxes.max_flow_kg_s[:, None]
        self.temp_c, flow = resample(logs.temp_c), resample(logs.flow_kg_s)
        self.flow_kg_s = np.minimum(flow, max_flow)
        self.supply_temp_c = resample(logs.supply_temp_c)
        self.electric_kw = resample(logs.get_meter_kw("electric_kw"))
        self.is_logged = ~np.isnan(self.temp_c + flow)
        self._reheat_kw = fill_nan(resample(compute_reheat_kw(site, logs)), 0.0)
        self._needs_air = ~boxes.heats_without_supply_air
        self._idle = flow < STEADY_FLOW_SHARE * max_flow
        self._heating = self._reheat_kw > _HEATING_SHARE * boxes.reheat_max_kw[:, None]
        self._minimum_kg_s = np.array([_estimate_minimum_flow(row) for row in flow * ~self._idle])
        is_above = flow > self._minimum_kg_s[:, None] + _ABOVE_MINIMUM_SHARE * max_flow
        self._cooling = is_above & ~self._heating

    def get_supply_temp_c(self, step: int, default_c: Array) -> Array:
        return fill_nan(self.supply_temp_c[:, step], default_c)

    def build_drive(
        self, step: int, thermostats: ZoneInputs, min_flow_kg_s: Array | None = None
    ) -> ZoneInputs:
        """`min_flow_kg_s` replaces the logged airflow of boxes that are not cooling."""
        known, temp_c, flow = self.is_logged[:, step], self.temp_c[:, step], self.flow_kg_s[:, step]
        idle, heating, cooling = (m[:, step] for m in (self._idle, self._heating, self._cooling))
        # Between heating and cooling a zone floats within its band, widened to the logged value.
        heat_c = np.where(heating, temp_c, np.minimum(thermostats.heating_setpoint_c, temp_c))
        cool_c = np.where(cooling, temp_c, np.maximum(thermostats.cooling_setpoint_c, temp_c))
        min_flow = flow if min_flow_kg_s is None else np.where(idle, flow, min_flow_kg_s)
        min_flow = np.where(cooling, self._minimum_kg_s, min_flow)
        has_fixed_heat = known & idle & (self._needs_air | ~heating)
        return replace(
            thermostats,
            heating_setpoint_c=np.where(known, heat_c, thermostats.heating_setpoint_c),
            cooling_setpoint_c=np.where(known, cool_c, thermostats.cooling_setpoint_c),
            min_flow_kg_s=np.where(known, min_flow, thermostats.min_flow_kg_s),
            flow_kg_s=np.where(known & idle, flow, np.nan),
            reheat_kw=np.where(has_fixed_heat, self._reheat_kw[:, step], np.nan),
        )

    def fit_airflow_sequence(self, allowed: Mask) -> AirflowSequence:
        """Regress each box's airflow on its reheat, over the `allowed` steps."""
        rows = []
        for zone, used in enumerate(self.is_logged & allowed & ~self._idle & ~self._cooling):
            design = np.column_stack([np.ones(used.sum()), self._reheat_kw[zone, used]])
            rows.append(np.linalg.lstsq(design, self.flow_kg_s[zone, used])[0])
        return AirflowSequence(*np.array(rows).T)


def _estimate_minimum_flow(flow_kg_s: Array) -> float:
    positive = flow_kg_s[flow_kg_s > 0]
    return float(np.percentile(positive, _MINIMUM_PERCENTILE)) if len(positive) else 0.0


def simulate_closed_loop(site: Site, logs: Logs, held_out: Mask) -> Operation:
    """Return the modelled operation on the `held_out` steps, with NaN on the others.

    The model gets each box's logged mode and temperature, but not its logged airflow: the minimum
    follows an AirflowSequence from the other steps.
    """
    logged, exposure, boxes = (
        LoggedOperation(site, logs, logs.grid),
        logs.filled_exposure,
        site.boxes,
    )
    sequence, steps = logged.fit_airflow_sequence(~held_out), np.flatnonzero(held_out)
    air_kw, mass_kw = compute_gains_kw(site.thermal, exposure)
    filled_c, before = np.ascontiguousarray(logs.filled_c.T), max(steps[0] - 1, 0)
    observed_c = observe_mass_temp(discretize_site(site, logs), filled_c, logs.steps_per_day)
    temp_c, mass_c, reheat_kw = filled_c[before], observed_c[before], np.zeros(len(air_kw))
    results, free = np.full((3, *air_kw.shape), np.nan), np.full(len(air_kw), np.nan)
    for step in steps.tolist():
        in_use = logs.in_use[:, step]
        band_c = np.where(in_use[:, None], site.use.occupied_c, site.use.unoccupied_c)
        thermostats = ZoneInputs(
            outdoor_temp_c=exposure.outdoor_temp_c[step],
            gain_kw=air_kw[:, step],
            mass_gain_kw=mass_kw[:, step],
            supply_temp_c=logs.supply_temp_c[boxes.handler, step],
            heating_setpoint_c=band_c[:, 0],
            cooling_setpoint_c=band_c[:, 1],
            min_flow_kg_s=boxes.min_flow_kg_s * in_use,
            flow_kg_s=free,
            reheat_kw=free,
        )
        min_flow = (sequence.base_kg_s + sequence.kg_s_per_kw * reheat_kw).clip(
            0, boxes.max_flow_kg_s
        )
        drive = logged.build_drive(step, thermostats, min_flow)
        temp_c, mass_c, flow, reheat_kw = step_heat_balance(
            site, temp_c, mass_c, drive, logs.grid.step_s
        )
        results[:, :, step] = temp_c, flow, reheat_kw
    temps_c, flows, reheats_kw = results
    outdoor_c = np.where(logged.is_logged.any(axis=0), logs.exposure.outdoor_temp_c, np.nan)
    return Operation(
        temps_c,
        flows,
        reheats_kw,
        logs.is_ventilated.astype(np.float64),
        logs.supply_temp_c,
        outdoor_c,
        logs.dew_point_c,
        logs.signals["outdoor_air_kg_s"],
        logs.duct_pressure_pa,
    )
