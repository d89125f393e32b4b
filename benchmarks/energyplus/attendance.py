"""An ordinary building whose zones fill and empty, with a Guideline 36 baseline and its scoring.

Every zone has a motion sensor, and dense zones have a CO2 sensor. A controller may set each air
handler's outdoor airflow, and may put a vacant zone in standby.
"""

import random
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import cache
from itertools import pairwise
from statistics import fmean

from benchmarks.client import Json
from benchmarks.energyplus.closed_loop import Score
from benchmarks.energyplus.ordinary import (
    MAX_CO2_PPM,
    MAX_DRIFT_K,
    MAX_HUMIDITY_PERCENT,
    OCCUPIED_C,
    OrdinaryBuilding,
    is_occupied,
)
from benchmarks.energyplus.plant import (
    STEP,
    STEP_H,
    Commands,
    Controller,
    Reading,
    Variable,
    ZoneCommand,
)

MIN_CO2_SENSOR_PEOPLE = 20  # design occupancy
MAX_STANDBY_K = 2.0  # Any controller may widen a vacant zone's band by this much on each side.
VENTILATION_TOLERANCE = 0.9
PROFILE_BY_HOUR = dict(enumerate((0.2, 0.7, 1, 1, 1, 0.6, 0.9, 1, 1, 0.8, 0.4, 0.1), start=7))


@dataclass(frozen=True)
class Tuning:
    """The settings that an engineer would tune on site."""

    warm_up_h: float  # The heating setpoint ramps up over these hours before occupancy.
    min_supply_c: float  # a floor under the supply air reset while no zone is at full airflow
    standby_k: float  # A vacant zone's band is widened by this much on each side.


class AttendedBuilding(OrdinaryBuilding):
    def __init__(self, kind: str, city: str) -> None:
        super().__init__(kind, city)
        self._seed = kind + city
        self._get_attendance = cache(self._draw_attendance)
        self.plant.count_people = self.count_people

    def _draw_attendance(self, zone: str, day: date) -> float:
        """Return the day's peak head count as a fraction of the design count."""
        rng = random.Random(f"{self._seed} {zone} {day}")
        is_small = self.plant.zones[zone].design_people < 2 * MIN_CO2_SENSOR_PEOPLE
        if day.weekday() > 4 or (is_small and rng.random() < 0.2):
            return 0.0
        return rng.uniform(0.3, 0.9) * (0.6 if day.weekday() == 4 else 1)

    def count_people(self, zone: str, time: datetime) -> int:
        """Return the head count during the step that starts at `time`."""
        peak = self.plant.zones[zone].design_people * self._get_attendance(zone, time.date())
        return round(peak * PROFILE_BY_HOUR.get(time.hour, 0))

    def forecast_people(self, zone: str, time: datetime) -> int:
        """Return a booking system's count: 25% off, and on one workday in ten a guess."""
        rng = random.Random(f"{self._seed} forecast {zone} {time.date()}")
        attendance = self._get_attendance(zone, time.date()) * max(rng.gauss(1, 0.25), 0.3)
        if time.weekday() < 5 and rng.random() < 0.1:
            attendance = rng.choice((0.0, 0.5))
        design = self.plant.zones[zone].design_people
        return round(design * attendance * PROFILE_BY_HOUR.get(time.hour, 0))

    def get_variables(self) -> dict[str, Variable]:
        return super().get_variables() | {
            f"{handler} intake": ("Air System Outdoor Air Mass Flow Rate", handler)
            for handler in self.plant.handlers
        }

    def has_co2_sensor(self, zone: str) -> bool:
        return self.plant.zones[zone].design_people >= MIN_CO2_SENSOR_PEOPLE

    def build_measurement(self, now: Reading) -> Json:
        measurement = super().build_measurement(now)
        for zone, values in measurement["zones"].items():
            values["occupied"] = self.count_people(zone, now.time) > 0
            if self.has_co2_sensor(zone):
                offset_ppm = random.Random(f"{self._seed} co2 {zone}").uniform(-50, 50)
                values["co2_ppm"] = round(now.extra[f"{zone} CO2"] + offset_ppm)
        return measurement

    def compute_need_kg_s(self, zone: str, people: float) -> float:
        """Return the zone's outdoor air requirement by ASHRAE 62.1."""
        per_person, per_m2 = self.kind.rates(zone)
        return 1.2e-3 * (per_person * people + per_m2 * self.plant.zones[zone].area_m2)

    def build_baseline(self, as_built: list[Reading], tuning: Tuning) -> Controller:
        """Return the reset rules with occupied standby, CO2 control and an outdoor air reset."""
        reset_rules, zones = self.build_rule_controller(as_built), self.plant.zones
        ramp_steps = round(tuning.warm_up_h / STEP_H)

        def count_steps_to_occupancy(now: Reading, zone: str) -> int | None:
            index = (now.time - as_built[0].time) // STEP
            ahead = enumerate(as_built[index + 1 : index + 1 + ramp_steps], 1)
            return next((count for count, later in ahead if is_occupied(later, zone)), None)

        def compute_commands(now: Reading) -> Commands:
            base = reset_rules(now)
            commands, running = dict(base.zones), dict(base.running)
            needs: dict[str, dict[str, float]] = defaultdict(dict)
            for name, zone in zones.items():
                command, reading = commands[name], now.zones[name]
                heating_flow = command.min_flow_kg_s or 0.0
                box_minimum = self.compute_box_minimum_kg_s(name)
                if heating_flow <= box_minimum and not zone.max_water_kg_s:
                    heating_flow = min(heating_flow, 0.1 * zone.max_flow_kg_s)
                if self.count_people(name, now.time) and is_occupied(now, name):
                    fraction = 1.0
                    if self.has_co2_sensor(name):
                        fraction = min(max((now.extra[f"{name} CO2"] - 420) / 450, 0.5), 1)
                    need = self.compute_need_kg_s(name, fraction * zone.design_people)
                    needs[zone.air_handler][name] = need
                    flow = min(self.kind.supply_per_outdoor_air * need, box_minimum)
                    flow = max(flow, heating_flow * (reading.temp_c < command.heat_c + 0.05))
                    commands[name] = replace(command, min_flow_kg_s=flow)
                elif is_occupied(now, name):
                    heat_c = command.heat_c - tuning.standby_k
                    flow = heating_flow * (reading.temp_c < heat_c + 0.3)
                    commands[name] = ZoneCommand(heat_c, command.cool_c + tuning.standby_k, flow)
                elif step_count := count_steps_to_occupancy(now, name):
                    heat_c = OCCUPIED_C[0] - tuning.standby_k
                    heat_c -= (heat_c - reading.base_heat_c) * max(step_count - 2, 0) / ramp_steps
                    flow = max(command.min_flow_kg_s or 0.0, 0.15 * zone.max_flow_kg_s)
                    commands[name] = ZoneCommand(max(heat_c, command.heat_c), command.cool_c, flow)
                    running[zone.air_handler] = True
            intake, supply_c = {}, dict(base.supply_c)
            for handler in self.plant.handlers:
                served = self._list_zones(handler)
                flows = {
                    name: max(now.zones[name].flow_kg_s, commands[name].min_flow_kg_s or 0.0)
                    for name in served
                }
                intake[handler] = self._compute_intake_kg_s(needs[handler], flows)
                if all(now.zones[n].flow_kg_s < 0.95 * zones[n].max_flow_kg_s for n in served):
                    supply_c[handler] = max(supply_c[handler], tuning.min_supply_c)
            return Commands(commands, supply_c, running, intake)

        return compute_commands

    def compute_score(self, log: list[Reading]) -> Score:
        """Return the bill, and comfort and air quality while people are present."""
        totals: dict[str, float] = defaultdict(float)
        for before, after in pairwise(log):
            for name, reading in after.zones.items():
                if self.count_people(name, before.time) and is_occupied(before, name):
                    temp_c, (low_c, high_c) = reading.temp_c, OCCUPIED_C
                    totals["steps"] += 1
                    totals["outside"] += STEP_H * max(temp_c - high_c, low_c - temp_c, 0)
                    totals["stuffy"] += after.extra[f"{name} CO2"] > MAX_CO2_PPM
                    totals["humid"] += after.extra[f"{name} humidity"] > MAX_HUMIDITY_PERCENT
                    if self.count_people(name, before.time - STEP):
                        totals["drift"] += abs(temp_c - before.zones[name].temp_c) > MAX_DRIFT_K
        return super().compute_score(log) | {
            "discomfort_kh_per_zone": totals["outside"] / len(self.plant.zones),
            "underventilated_percent": self._compute_underventilated_percent(log),
            **{
                f"{key}_percent": 100 * totals[key] / totals["steps"]
                for key in ("stuffy", "humid", "drift")
            },
        }

    def _list_zones(self, handler: str) -> list[str]:
        return [name for name, zone in self.plant.zones.items() if zone.air_handler == handler]

    def _sum_over_zones(self, values: dict[str, float]) -> float:
        return sum(value * self.plant.zones[name].multiplier for name, value in values.items())

    def _compute_intake_kg_s(self, needs: dict[str, float], flows: dict[str, float]) -> float:
        """Return Vou / Ev of the multiple-zone procedure, for one air handler."""
        if not needs:
            return 0.0
        total_need = self._sum_over_zones(needs)
        critical = max(need / max(flows[name], need) for name, need in needs.items())
        return total_need / min(1 + total_need / self._sum_over_zones(flows) - critical, 1)

    def _compute_underventilated_percent(self, log: list[Reading]) -> float:
        """Apply the multiple-zone procedure to each occupied zone's hourly means."""
        failures = []
        for index in range(0, len(log) - 3, 4):
            hour = log[index : index + 4]
            for handler in self.plant.handlers:
                served = self._list_zones(handler)
                needs = {
                    name: VENTILATION_TOLERANCE * self.compute_need_kg_s(name, count)
                    for name in served
                    if (count := self.count_people(name, hour[0].time - STEP))
                }
                flows = {n: fmean(r.zones[n].flow_kg_s for r in hour) + 1e-9 for n in served}
                intake = fmean(r.extra[f"{handler} intake"] for r in hour) + 1e-9
                total_need = self._sum_over_zones(needs)
                limit = 1 + total_need / self._sum_over_zones(flows) - total_need / intake
                failures += [
                    need / flows[name] > limit
                    for name, need in needs.items()
                    if is_occupied(hour[0], name)
                ]
        return 100 * fmean(failures)
