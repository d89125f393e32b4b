"""Logs of a healthy air handler with eight boxes, as arrays that a test then modifies."""

import numpy as np

from building_models.diagnostics import diagnose_faults, summarize_days
from building_models.documents.measurement import READING_FIELDS
from building_models.measurements.readings import Reading
from tests.building_models.builders import make_site, make_time

ZONES = tuple("abcdefgh")
PRICE, GAS_PRICE, COP = 0.2, 0.04, 4.0
BOX = {"max_flow_kg_s": 1.0, "min_flow_kg_s": 0.2}
HANDLER = {
    "max_flow_kg_s": 8,
    "min_outdoor_air_kg_s": 0.8,
    "supply_temp_range_c": [13, 18],
    "cooling_cop": COP,
}
BUILDING = {
    "tariff": {"price_per_kwh": PRICE, "gas_price_per_kwh": GAS_PRICE},
    "occupancy_schedule": [
        {
            "days": ["mon", "tue", "wed", "thu", "fri", "sat", "sun"],
            "start": "07:00",
            "end": "19:00",
        }
    ],
}
SITE = make_site(BOX, HANDLER, ZONES, **BUILDING)


class TrendBuilder(dict):
    """Reading fields as (sensors, times). Zones a to d heat in the morning, and all cool later."""

    def __init__(self, days=3, outdoor_c=8.0, minutes=15):
        self.hours = np.arange(minutes, 1440 * days, minutes) / 60
        self.day, hour = self.hours // 24, self.hours % 24
        self.is_on = on = (hour > 7) & (hour <= 19)
        wave = np.sin(2 * np.pi * (hour - 9) / 24)
        heats = (np.arange(8) < 4)[:, None] & on & (hour <= 11)
        flow = on * np.where(hour <= 11, 0.25, 0.3 + 0.4 * np.abs(wave)) * np.ones((8, 1))
        supply_c, temp_c = np.where(on, 16 - wave, 21), 22.5 + wave * np.ones((8, 1))
        rng = np.random.default_rng(0)
        signals = {
            "outdoor_temp_c": outdoor_c + 2 * wave,
            "temp_c": temp_c + rng.normal(0, 0.05, temp_c.shape),
            "flow_kg_s": flow * rng.normal(1, 0.02, flow.shape),
            "flow_setpoint_kg_s": flow,
            "damper_percent": 100 * flow**0.5,
            "reheat_percent": 80.0 * heats,
            "discharge_temp_c": supply_c + 0.5 + 16 * heats,
            "heating_setpoint_c": np.where(on, 21, 15) * np.ones((8, 1)),
            "cooling_setpoint_c": np.where(on, 24, 30) * np.ones((8, 1)),
            "running": on,
            "fan_percent": on * (55 + 20 * wave),
            "duct_pressure_pa": on * (200 + 50 * wave),
            "duct_pressure_setpoint_pa": 200 + 50 * wave,
            "supply_temp_c": supply_c,
            "supply_setpoint_c": 16 - wave,
            "return_temp_c": temp_c[0],
        }
        super().__init__({name: np.array(v, float, ndmin=2) for name, v in signals.items()})
        difference_k = self["outdoor_temp_c"] - self["return_temp_c"]
        free = (supply_c - 1 - self["return_temp_c"]) / np.minimum(difference_k, -0.01)
        minimum = 0.1 / np.maximum(flow[0], 0.1)
        fraction = on * np.clip(free * (self["outdoor_temp_c"] < 18), minimum, 1)
        self["outdoor_damper_percent"] = 100 * fraction
        self.set_outdoor_fraction(fraction)

    def set_outdoor_fraction(self, fraction):
        """Mix the air, and command the coils to reach the supply air temperature."""
        difference_k = self["outdoor_temp_c"] - self["return_temp_c"]
        self["mixed_temp_c"] = self["return_temp_c"] + fraction * difference_k
        rise_k = self.is_on * (self["supply_temp_c"] - 1 - self["mixed_temp_c"])
        self["heating_percent"] = np.clip(4 * rise_k, 0, 100)
        self["cooling_percent"] = np.clip(-5 * rise_k, 0, 100)

    def assign(self, name, value, where=True, rows=0):
        """Set field `name` of `rows` at the times `where` while the fan runs."""
        self[name][rows] = np.where(where & self.is_on, value, self[name][rows])

    def build_readings(self):
        def select_fields(owner, index):
            owned = (name for name in self if READING_FIELDS[name].owner == owner)
            return {name: self[name][:, index] for name in owned}

        return [
            Reading(
                make_time(hours),
                {name: float(v[0]) for name, v in select_fields("building", index).items()},
                select_fields("zone", index),
                select_fields("air_handler", index),
            )
            for index, hours in enumerate(self.hours.tolist())
        ]

    def diagnose(self, site=SITE, **options):
        return diagnose_faults(site, summarize_days(site, self.build_readings(), **options))

    def find_open_faults(self, site=SITE, **options):
        faults = self.diagnose(site, **options).faults
        return {fault.key: fault for fault in faults if not fault.repaired_at}
