"""The inputs that the service receives for an ordinary building.

It gets the box schedule, the BMS's weekly hours, the tariff, three weeks of ordinary trends, and
hourly weather forecasts with errors.
"""

import random
from datetime import UTC, date
from itertools import groupby
from statistics import fmean

import httpx

from benchmarks.client import Building, Json, build_series
from benchmarks.energyplus.closed_loop import (
    Bms,
    Period,
    Trial,
    compare_controllers,
    describe_handler,
)
from benchmarks.energyplus.ordinary import OCCUPIED_C, OrdinaryBuilding, is_occupied
from benchmarks.energyplus.plant import STEP, STEPS_PER_DAY, Reading
from benchmarks.energyplus.tariff import DEMAND_CHARGE, GAS_PRICE

SEASONS = {"summer": date(2023, 6, 12), "spring": date(2023, 4, 10), "winter": date(2023, 1, 23)}
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def build_weekly_schedule(week: list[Reading], zone: str) -> list[Json]:
    """The occupied periods on the BMS's schedule."""
    periods = []
    for (day, occupied), run in groupby(week, lambda r: (r.time.weekday(), is_occupied(r, zone))):
        times = [reading.time for reading in run]
        if occupied:
            end = f"{times[-1] + STEP:%H:%M}".replace("00:00", "24:00")
            periods.append({"days": [WEEKDAYS[day]], "start": f"{times[0]:%H:%M}", "end": end})
    return periods


def build_document(site: OrdinaryBuilding, week: list[Reading]) -> Json:
    plant = site.plant
    rate = {"price_per_kwh": 0.30, "days": WEEKDAYS[:5], "start": "12:00", "end": "18:00"}
    return {
        "timezone": "UTC",  # the plant keeps standard time all year
        "clock": "simulated",
        "tariff": {
            "price_per_kwh": 0.10,
            "time_of_use": [rate],
            "demand_charge_per_kw": DEMAND_CHARGE,
            "billing_day": week[0].time.day,
            "gas_price_per_kwh": GAS_PRICE,
        },
        "ventilation": {"method": "box_minimums"},
        "air_handlers": [
            describe_handler(plant, handler, plant.get_min_outdoor_air_kg_s(handler))
            for handler in plant.handlers
        ],
        "zones": [
            {
                "id": name,
                "air_handler": zone.air_handler,
                "area_m2": zone.area_m2,
                "design_occupancy": zone.design_people,
                "min_flow_kg_s": site.compute_box_minimum_kg_s(name),
                "max_flow_kg_s": zone.max_flow_kg_s,
                "reheat_max_kw": zone.max_reheat_w / 1000,
                "reheat": "gas" if zone.max_water_kg_s else "electric",
                "max_discharge_temp_c": 45 if zone.max_water_kg_s else None,
                "occupancy_schedule": build_weekly_schedule(week, name),
                "comfort": {
                    "occupied_c": OCCUPIED_C,
                    "unoccupied_c": [
                        min(reading.zones[name].base_heat_c for reading in week),
                        max(reading.zones[name].base_cool_c for reading in week),
                    ],
                },
            }
            for name, zone in plant.zones.items()
        ],
    }


def build_weather_forecast(ahead: list[Reading]) -> Json:
    """Return hourly weather from `ahead[0].time`, with autocorrelated errors."""
    start = ahead[0].time.replace(tzinfo=UTC)
    rng = random.Random(start.isoformat())
    temp_error_k, solar_factor = rng.gauss(0, 0.7), rng.uniform(0.85, 1.15)
    temp_c, solar_w_m2, dew_c = [], [], []
    for first in range(1, len(ahead) - 3, 4):
        hour = ahead[first : first + 4]
        temp_error_k = 0.95 * temp_error_k + rng.gauss(0, 0.45)
        temp_c.append(fmean(r.outdoor_c for r in hour) + temp_error_k)
        solar_w_m2.append(fmean(r.solar_w_m2 for r in hour) * solar_factor * rng.uniform(0.8, 1.2))
        dew_c.append(min(fmean(r.extra["dew point"] for r in hour) + temp_error_k, temp_c[-1]))
    hourly = {"outdoor_temp_c": temp_c, "solar_w_m2": solar_w_m2, "dew_point_c": dew_c}
    return {name: build_series(start, 60, values) for name, values in hourly.items()}


class OrdinaryBms[Site: OrdinaryBuilding = OrdinaryBuilding](Bms):
    starts_fans = True

    def __init__(self, building: Building, site: Site, as_built: list[Reading], first: int) -> None:
        super().__init__(building, as_built, first)
        self.site = site
        for index, batch in self.split_lead_in_days().items():
            building.call(
                "POST", "/measurements", json=[self.build_measurement(reading) for reading in batch]
            )
            self._post_forecast(index)
        # If calibration is rejected, the building runs on its nameplate data.
        self.calibration = building.send("POST", "/calibrations?wait=true").json()

    def build_measurement(self, now: Reading) -> Json:
        return self.site.build_measurement(now)

    def build_forecasts(self, ahead: list[Reading]) -> Json:
        return build_weather_forecast(ahead)

    def post_inputs(self, now: Reading, index: int) -> None:
        self.building.call("POST", "/measurements", json=self.build_measurement(now))
        if (index - self.first) % (STEPS_PER_DAY // 4) == 0:
            self._post_forecast(index)

    def _post_forecast(self, index: int) -> None:
        ahead = self.build_forecasts(self.get_next_two_days(index))
        self.building.call("POST", "/forecasts?plan=false", json=ahead)


def run_trial(
    http: httpx.Client,
    site: OrdinaryBuilding,
    period: Period,
    name: str = "ordinary",
    *,
    default_ventilation: bool = False,
) -> Trial:
    as_built, first = period.run(site, max(period.days, 7) + 2), period.first
    document = build_document(site, as_built[first : first + 7 * STEPS_PER_DAY])
    if default_ventilation:
        del document["ventilation"]
    return compare_controllers(
        site, period, OrdinaryBms(Building(http, name, document), site, as_built, first)
    )
