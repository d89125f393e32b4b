"""Injects equipment faults into an ordinary building, and scores what the service finds.

EnergyPlus has ideal loops, so the damper, valve and airflow setpoint signals are derived here, as
a PI loop would command them.
"""

import random
from dataclasses import dataclass, replace
from datetime import date, datetime

import httpx

from benchmarks.client import Building, Json
from benchmarks.energyplus.ordinary import OrdinaryBuilding
from benchmarks.energyplus.ordinary_bms import build_document, build_weather_forecast
from benchmarks.energyplus.plant import STEPS_PER_DAY, Commands, Reading, Variable, ZoneCommand
from benchmarks.energyplus.tariff import compute_energy_cost

DAY_COUNT, ONSET_DAY = 28, 18
LEAK_K, SENSOR_OFFSET_K, AIR_J_KG_K = 8.0, 4.0, 1006.0
ZONE_KINDS = ("damper_stuck", "reheat_leaking", "reheat_failed", "setpoint_outlier")
HANDLER_KINDS = (
    "economizer_failed",
    "excess_outdoor_air",
    "running_unoccupied",
    "supply_sensor_offset",
)
PRICED_KINDS = ("excess_outdoor_air", "running_unoccupied")


@dataclass(frozen=True)
class Fault:
    kind: str
    equipment: str
    start: datetime


class FaultyBuilding(OrdinaryBuilding):
    def __init__(self, kind: str, city: str) -> None:
        super().__init__(kind, city)
        model = self.plant.model
        model["Schedule:Constant"]["leak"] = {"hourly_value": 0}
        for zone in self.plant.zones:
            model.setdefault("OtherEquipment", {})[f"{zone} leak"] = {
                "zone_or_zonelist_or_space_or_spacelist_name": zone,
                "schedule_name": "leak",
                "design_level_calculation_method": "EquipmentLevel",
                "design_level": 0,
                "fuel_type": "None",
            }
        for ahu in self.plant.handlers:
            controller = model["Controller:OutdoorAir"][f"{ahu}_OA_Controller"]
            for side, fraction in (("minimum", 0), ("maximum", 1)):
                model["Schedule:Constant"][f"{ahu} {side} fraction"] = {"hourly_value": fraction}
                controller[f"{side}_fraction_of_outdoor_air_schedule_name"] = (
                    f"{ahu} {side} fraction"
                )

    def get_variables(self) -> dict[str, Variable]:
        variables = super().get_variables()
        for ahu in self.plant.handlers:
            controller = self.plant.model["Controller:OutdoorAir"][f"{ahu}_OA_Controller"]
            variables[f"{ahu} mixed"] = (
                "System Node Temperature",
                controller["mixed_air_node_name"],
            )
            variables[f"{ahu} return"] = (
                "System Node Temperature",
                controller["return_air_node_name"],
            )
            variables[f"{ahu} outdoor fraction"] = ("Air System Outdoor Air Flow Fraction", ahu)
        return variables

    def choose_faults(self, healthy: list[Reading], seed: int) -> list[Fault]:
        """Return a fault of each zone kind, and of two air handlers. Half predate the logs."""
        rng, log = random.Random(seed), healthy[ONSET_DAY * STEPS_PER_DAY :]
        heated = [
            z
            for z in self.plant.zones
            if sum(r.zones[z].reheat_w > 200 for r in log) > STEPS_PER_DAY
        ]
        equipment = {"reheat_failed": rng.choice(heated)} if heated else {}
        zones = self.plant.zones
        throttled = [  # a damper stuck at 60% shows only on a box that is often well below that
            z
            for z in zones
            if sum(0 < r.zones[z].flow_kg_s < 0.4 * zones[z].max_flow_kg_s for r in log)
            > STEPS_PER_DAY
        ]
        if candidates := sorted(set(throttled) - set(equipment.values())):
            equipment["damper_stuck"] = rng.choice(candidates)
        others = rng.sample(sorted(set(zones) - set(equipment.values())), 2)
        equipment |= dict(zip(("reheat_leaking", "setpoint_outlier"), others, strict=True))
        for ahu in rng.sample(self.plant.handlers, 2):
            steps = [
                (r.outdoor_c, r.extra[f"{ahu} outdoor fraction"])
                for r in log
                if 8 <= r.time.hour < 18
            ]
            visible_steps = {  # a stuck outdoor damper shows only when it should be elsewhere
                "economizer_failed": sum(
                    8 < temp_c < 20 and fraction > 0.6 for temp_c, fraction in steps
                ),
                "excess_outdoor_air": sum(0.01 < fraction < 0.5 for _, fraction in steps),
            }
            kinds = [
                k for k in HANDLER_KINDS if visible_steps.get(k, STEPS_PER_DAY) >= STEPS_PER_DAY
            ]
            equipment[rng.choice([kind for kind in kinds if kind not in equipment])] = ahu
        starts = (healthy[0].time, log[0].time)
        return [Fault(kind, name, rng.choice(starts)) for kind, name in equipment.items()]

    def run_simulation(
        self, start: date, as_built: list[Reading], faults: list[Fault]
    ) -> tuple[list[Reading], list[Json]]:
        """Return the true log under the reset rules, and the BMS's measurements."""
        rules, measurements, last_commands = self.build_rule_controller(as_built), [], Commands()

        def compute_commands(now: Reading) -> Commands:
            nonlocal last_commands
            active = {fault.equipment: fault.kind for fault in faults if fault.start <= now.time}
            if last_commands.zones:
                measurements.append(self._add_signals(now, last_commands, active))
            last_commands = self._apply_operator_faults(rules(now), active)
            return self._apply_equipment_faults(now, last_commands, active)

        return self.plant.run(
            start, DAY_COUNT, compute_commands, self.get_variables()
        ), measurements

    def _apply_operator_faults(self, commands: Commands, active: dict[str, str]) -> Commands:
        zone_commands, running = dict(commands.zones), dict(commands.running)
        for name, zone in self.plant.zones.items():
            if active.get(name) == "setpoint_outlier":
                zone_commands[name] = replace(zone_commands[name], heat_c=26.0, cool_c=27.0)
            if active.get(zone.air_handler) == "running_unoccupied":
                flow = max(zone_commands[name].min_flow_kg_s or 0.0, 0.3 * zone.max_flow_kg_s)
                zone_commands[name], running[zone.air_handler] = (
                    replace(zone_commands[name], min_flow_kg_s=flow),
                    True,
                )
        return replace(commands, zones=zone_commands, running=running)

    def _apply_equipment_faults(
        self, now: Reading, commands: Commands, active: dict[str, str]
    ) -> Commands:
        zone_commands, supply = dict(commands.zones), dict(commands.supply_c)
        actuators: dict[tuple[str, str, str], float] = {}
        for name, kind in active.items():
            if kind == "damper_stuck":
                zone_commands[name] = ZoneCommand(
                    zone_commands[name].heat_c, 50.0, 0.6 * self.plant.zones[name].max_flow_kg_s
                )
            elif kind == "reheat_failed":
                zone_commands[name] = replace(zone_commands[name], heat_c=-20.0)
            elif kind == "reheat_leaking":
                leak_w = now.zones[name].flow_kg_s * AIR_J_KG_K * LEAK_K
                actuators["OtherEquipment", "Power Level", f"{name} leak"] = leak_w
            elif kind == "economizer_failed":
                actuators["Schedule:Constant", "Schedule Value", f"{name} maximum fraction"] = 0.15
            elif kind == "excess_outdoor_air":
                actuators["Schedule:Constant", "Schedule Value", f"{name} minimum fraction"] = 0.9
            elif kind == "supply_sensor_offset":
                supply[name] -= SENSOR_OFFSET_K
        return Commands(zone_commands, supply, commands.running, actuators=actuators)

    def _add_signals(self, now: Reading, commands: Commands, active: dict[str, str]) -> Json:
        measurement, rng = self.build_measurement(now), random.Random(f"signals {now.time}")
        for name, values in measurement["zones"].items():
            command, max_flow, kind = (
                commands.zones[name],
                self.plant.zones[name].max_flow_kg_s,
                active.get(name),
            )
            flow = values["flow_kg_s"]
            setpoint, damper = flow, 85 * (flow / max_flow) ** 0.7
            if kind == "damper_stuck" and flow:
                setpoint = (
                    max_flow if values["temp_c"] > command.cool_c else command.min_flow_kg_s or 0.0
                )
                damper = 100 * (setpoint > flow)
            elif kind == "reheat_failed":
                values["reheat_percent"] = 100 * (values["temp_c"] < command.heat_c)
            elif kind == "reheat_leaking" and flow:
                values["discharge_temp_c"] = round(values["discharge_temp_c"] + LEAK_K, 1)
            values["flow_setpoint_kg_s"] = round(setpoint * rng.gauss(1, 0.02), 3)
            values["damper_percent"] = round(min(damper, 100))
            values["heating_setpoint_c"], values["cooling_setpoint_c"] = (
                command.heat_c,
                command.cool_c,
            )
        for ahu, values in measurement["air_handlers"].items():
            mixed_c, return_c, kind = (
                now.extra[f"{ahu} mixed"],
                now.extra[f"{ahu} return"],
                active.get(ahu),
            )
            damper = 100 * now.extra[f"{ahu} outdoor fraction"]
            if kind in ("economizer_failed", "excess_outdoor_air"):
                damper = (
                    100 if now.outdoor_c < return_c and mixed_c > commands.supply_c[ahu] - 1 else 15
                )
            coil_k = now.supply_c[ahu] - mixed_c - 1  # the fan adds about 1 K
            values |= {
                "supply_temp_c": round(
                    now.supply_c[ahu] + SENSOR_OFFSET_K * (kind == "supply_sensor_offset"), 1
                ),
                "supply_setpoint_c": round(commands.supply_c[ahu], 1),
                "mixed_temp_c": round(mixed_c + rng.gauss(0, 0.5), 1),
                "return_temp_c": round(return_c + rng.gauss(0, 0.1), 1),
                "outdoor_damper_percent": round(min(damper, 100) * values["running"]),
                "cooling_percent": round(min(max(-7 * (coil_k + 0.5), 0), 100) * values["running"]),
                "heating_percent": round(min(max(3 * (coil_k - 0.5), 0), 100) * values["running"]),
            }
        return measurement


def fetch_findings(
    http: httpx.Client, site: FaultyBuilding, as_built: list[Reading], measurements: list[Json]
) -> list[Json]:
    building = Building(
        http, "faulty", build_document(site, as_built[STEPS_PER_DAY - 1 :][: 7 * STEPS_PER_DAY])
    )
    building.call("PUT", "/mode", json={"mode": "shadow"})
    for index in range(0, len(measurements), STEPS_PER_DAY):
        building.call("POST", "/measurements", json=measurements[index : index + STEPS_PER_DAY])
        building.call(
            "POST",
            "/forecasts?plan=false",
            json=build_weather_forecast(as_built[index:][: STEPS_PER_DAY + 1]),
        )
    building.send("POST", "/calibrations?wait=true")
    return list(building.call("GET", "/faults?wait=true")["items"])


def run_detection(http: httpx.Client, site: FaultyBuilding, start: date, seed: int) -> Json:
    """Return the faults found and missed, the false alarms, and estimated over true cost."""
    as_built = site.plant.run(start, DAY_COUNT + 1, extra=site.get_variables())
    healthy, healthy_measurements = site.run_simulation(start, as_built, [])
    faults = site.choose_faults(healthy, seed)
    injected = {(fault.kind, fault.equipment) for fault in faults}

    def index_findings(measurements: list[Json]) -> dict[tuple[str, str], Json]:
        findings = fetch_findings(http, site, as_built, measurements)
        scored = (finding for finding in findings if finding["kind"] in ZONE_KINDS + HANDLER_KINDS)
        return {(f["kind"], f.get("zone") or f["air_handler"]): f for f in scored}

    findings, cost_ratios = index_findings(site.run_simulation(start, as_built, faults)[1]), {}
    last_week = slice(-7 * STEPS_PER_DAY, None)
    for fault in faults:
        if fault.kind in PRICED_KINDS and (finding := findings.get((fault.kind, fault.equipment))):
            log, _ = site.run_simulation(start, as_built, [fault])
            true_cost = compute_energy_cost(log[last_week]) - compute_energy_cost(
                healthy[last_week]
            )
            cost_ratios[fault.kind] = round(7 * finding["cost_per_day"] / true_cost, 2)
    return {
        "found": sorted(injected & findings.keys()),
        "missed": sorted(injected - findings.keys()),
        "false_alarms": sorted(findings.keys() - injected),
        "false_alarms_when_healthy": sorted(index_findings(healthy_measurements)),
        "cost_ratios": cost_ratios,
    }
