"""Compare duct static pressure resets on a pressure and flow model, since EnergyPlus has no ducts.

One fan feeds 20 pressure-independent boxes along a trunk, for three working days at one-minute
steps. Each box's loss coefficient is exponential in its damper's angle, which zoneflow does not
assume. Its plan's airflows are up to 30% off, and its readings are noisy means.
"""

import sys
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from benchmarks.report import Report
from building_models.arrays import Array
from building_models.control.duct_pressure import (
    ROGUE_WINDOW,
    ServedAirflow,
    compute_duct_pressure_pa,
)
from building_models.documents import Building
from building_models.measurements.readings import Reading
from building_models.site.site import resolve

ZONE_COUNT, DAY_MINUTES, DAY_COUNT = 20, 720, 3
RANGE_PA = (60.0, 375.0)
MIN_FLOW_SHARE = 0.2
_SENSOR_INDEX = 2 * ZONE_COUNT // 3
_TRUNK_PA, _UNIT_PA = 200.0, 550.0  # losses at design airflow: the trunk, and coils and filters
_FAN_EFFICIENCY = 0.6
_START = datetime(2026, 7, 6, 7, tzinfo=UTC)


class BoxState(NamedTuple):
    flow_kg_s: Array
    flow_setpoint_kg_s: Array
    opening: Array


class Score(NamedTuple):
    fan_kwh: float
    starved_percent: float  # of healthy boxes' minutes, more than 10% under the flow setpoint
    mean_pa: float


type Reset = Callable[[int, BoxState, float], float]  # from the minute and the pressure


class DuctNetwork:
    """`rogue_count` boxes have a crushed duct, which passes 40% of the air."""

    def __init__(self, seed: int, rogue_count: int = 0, day_count: int = DAY_COUNT) -> None:
        rng = np.random.default_rng(seed)
        self.max_flow_kg_s = rng.uniform(0.3, 1.0, ZONE_COUNT)
        self.is_healthy = rng.permutation(ZONE_COUNT) >= rogue_count
        open_pa = rng.uniform(120, 280, ZONE_COUNT) / np.where(self.is_healthy, 1, 0.4**2)
        self._open_resistance = open_pa / self.max_flow_kg_s**2
        self._damper_share = rng.uniform(0.02, 0.1, ZONE_COUNT)  # of that, when fully open
        self._damper_slope = rng.uniform(6.5, 8.5, ZONE_COUNT)
        self._trunk_resistance = _TRUNK_PA / ZONE_COUNT / _sum_downstream(self.max_flow_kg_s) ** 2
        hours = 7 + np.arange(DAY_MINUTES) / 60
        solar = np.exp(-(((hours - rng.uniform(9, 17, (ZONE_COUNT, 1))) / 3) ** 2))
        days = [0.25 + peak * solar for peak in rng.uniform(0.25, 0.7, day_count)]
        load = np.hstack(days) * rng.uniform(0.7, 1, (ZONE_COUNT, 1))
        # Meetings, which the plan does not know of, add load for an hour.
        meetings = np.repeat(rng.random((ZONE_COUNT, load.shape[1] // 60)) < 0.1, 60, axis=1)
        self.demand_kg_s = self._convert_load(load + 0.2 * meetings)
        self.planned_kg_s = self._convert_load(load * rng.uniform(0.7, 1.3, (ZONE_COUNT, 1)))

    def _convert_load(self, load: Array) -> Array:
        return np.clip(load, MIN_FLOW_SHARE, 1) * self.max_flow_kg_s[:, None]

    def run_simulation(self, reset: Reset) -> Score:
        pressure_pa, flow = RANGE_PA[1], self.demand_kg_s[:, 0]
        setpoint, rows = flow, []
        for minute, demand in enumerate(self.demand_kg_s.T):
            setpoint = setpoint + (demand - setpoint) / 10  # the zone temperature loop's lag
            drop_pa = np.cumsum(self._trunk_resistance * _sum_downstream(flow) ** 2)
            fan_outlet_pa = pressure_pa + drop_pa[_SENSOR_INDEX]
            inlet_pa = np.maximum(fan_outlet_pa - drop_pa, 1.0)
            flow = np.minimum(setpoint, np.sqrt(inlet_pa / self._open_resistance))
            excess = inlet_pa / flow**2 / self._open_resistance - 1
            opening = 1 - np.log1p(excess / self._damper_share) / self._damper_slope
            rise_pa = fan_outlet_pa + _UNIT_PA * (flow.sum() / self.max_flow_kg_s.sum()) ** 2
            fan_kw = flow.sum() / 1.2 * rise_pa / _FAN_EFFICIENCY / 1000
            rows.append((fan_kw, (flow < 0.9 * setpoint)[self.is_healthy].mean(), pressure_pa))
            pressure_pa = reset(minute, BoxState(flow, setpoint, opening.clip(0, 1)), pressure_pa)
        mean_kw, starved, mean_pa = np.mean(rows, axis=0)
        return Score(mean_kw * len(rows) / 60, 100 * starved, mean_pa)


def _sum_downstream(flow_kg_s: Array) -> Array:
    return np.cumsum(flow_kg_s[::-1])[::-1]


def build_trim_and_respond(ignored_count: int) -> Reset:
    """Return Guideline 36's reset: every 2 minutes, trim 12 Pa and respond 15 Pa, at most 32."""
    is_requesting = np.zeros(ZONE_COUNT, np.bool_)

    def compute_pressure_pa(minute: int, boxes: BoxState, pressure_pa: float) -> float:
        is_saturated, share = boxes.opening > 0.95, boxes.flow_kg_s / boxes.flow_setpoint_kg_s
        is_requesting[:] = is_saturated | is_requesting & (boxes.opening >= 0.85)
        if minute % 2:
            return pressure_pa
        request_count = int(is_requesting.sum() + (is_saturated & (share < [[0.7], [0.5]])).sum())
        response_pa = min(15 * max(request_count - ignored_count, 0), 32)
        return float(np.clip(pressure_pa - 12 + response_pa, *RANGE_PA))

    return compute_pressure_pa


def build_zoneflow_reset(network: DuctNetwork, interval_minutes: int) -> Reset:
    max_flow, rng = network.max_flow_kg_s, np.random.default_rng(0)
    handler = {"id": "ahu", "max_flow_kg_s": max_flow.sum(), "duct_pressure_range_pa": RANGE_PA}
    zones = [
        {"id": str(index), "air_handler": "ahu", "area_m2": 100, "max_flow_kg_s": flow}
        for index, flow in enumerate(max_flow)
    ]
    document = {"timezone": "UTC", "air_handlers": [handler], "zones": zones}
    site = resolve(Building.model_validate(document))
    samples: deque[BoxState] = deque(maxlen=interval_minutes)
    readings: deque[Reading] = deque(maxlen=ROGUE_WINDOW // timedelta(minutes=interval_minutes))
    sensor_gain = rng.uniform(0.9, 1.1, ZONE_COUNT)

    def compute_pressure_pa(minute: int, boxes: BoxState, pressure_pa: float) -> float:
        samples.append(boxes)
        if minute % interval_minutes:
            return pressure_pa
        flow, _, opening = np.mean(samples, axis=0)
        values = {
            "flow_kg_s": flow * sensor_gain * rng.normal(1, 0.02, ZONE_COUNT),
            "damper_percent": (100 * opening + rng.normal(0, 1, ZONE_COUNT)).clip(0, 100).round(),
        }
        now = _START + timedelta(minutes=minute)
        readings.append(Reading(now, zones=values))
        planned, last_planned = (
            network.planned_kg_s[:, max(time, 0) // 15 * 15] for time in (minute, minute - 1)
        )
        served = ServedAirflow(last_planned, np.array([pressure_pa]))
        min_flow = MIN_FLOW_SHARE * max_flow
        return float(compute_duct_pressure_pa(site, planned, min_flow, [*readings], served, now)[0])

    return compute_pressure_pa


RESETS: dict[str, Callable[[DuctNetwork], Reset]] = {
    "Fixed": lambda _: lambda *_: RANGE_PA[1],
    "Trim and respond, 0 ignored": lambda _: build_trim_and_respond(0),
    "Trim and respond, 2 ignored": lambda _: build_trim_and_respond(2),
    "zoneflow, 5-minute readings": lambda network: build_zoneflow_reset(network, 5),
    "zoneflow, 15-minute readings": lambda network: build_zoneflow_reset(network, 15),
}


def main(seeds: range = range(10, 16)) -> int:
    report = Report()
    for rogue_count in (0, 1, 3):
        title = f"{rogue_count} rogue boxes, mean of {len(seeds)} networks"
        report.start_table(title, "Reset", "Fan kWh", "Starved, %", "Mean Pa")
        networks = [DuctNetwork(seed, rogue_count) for seed in seeds]
        for name, build_reset in RESETS.items():
            scores = [network.run_simulation(build_reset(network)) for network in networks]
            fan_kwh, starved_percent, mean_pa = np.mean(scores, axis=0)
            report.add_row(name, f"{fan_kwh:.1f}", f"{starved_percent:.2f}", f"{mean_pa:.0f}")
    return report.get_exit_status()


if __name__ == "__main__":
    sys.exit(main())
