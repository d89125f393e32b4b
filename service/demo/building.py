"""The demo office's building document, its true parameters, and synthetic Chicago weather."""

from copy import deepcopy
from datetime import datetime
from typing import Any

import numpy as np

from building_models.documents.base import Json
from building_models.times import DAY_S, HOUR_S, format_iso
from building_models.units import SQUARE_FEET

LATITUDE, LONGITUDE = 41.88, -87.63
_MEAN_C, _SEASON_K, _DAY_K = 10.8, 14.0, 4.5
_WARMEST_DAY, _WARMEST_HOUR = 202, 15
_CLEAR_SKY_W_M2 = 950


def generate_weather(start: datetime, days: int, *, as_forecast: bool = False) -> dict[str, Any]:
    """Return an hourly forecasts document, a function of time alone.

    `as_forecast` omits the fastest component, which acts as the forecast error.
    """
    day = (start.timestamp() + HOUR_S * (np.arange(24 * days) + 0.5)) / DAY_S
    sun_hour = (24 * day + LONGITUDE / 15) % 24

    def compute_wave(period_days: float, peak_day: float = 0.0) -> Any:
        return np.cos(2 * np.pi * (day - peak_day) / period_days)

    forecast_error = 0.0 if as_forecast else compute_wave(1.7)
    temp_c = (
        _MEAN_C
        + _SEASON_K * compute_wave(365.2425, _WARMEST_DAY)
        + 3 * compute_wave(5.3)
        + 2 * compute_wave(12.1)
    )
    temp_c += _DAY_K * np.cos(2 * np.pi * (sun_hour - _WARMEST_HOUR) / 24) + forecast_error
    latitude, declination = np.radians(LATITUDE), np.radians(23.44) * compute_wave(365.2425, 171)
    sin_elevation = np.sin(latitude) * np.sin(declination)
    sin_elevation -= np.cos(latitude) * np.cos(declination) * np.cos(2 * np.pi * sun_hour / 24)
    clearness = 0.7 + 0.22 * compute_wave(3.7) + 0.08 * forecast_error
    series = {
        "outdoor_temp_c": temp_c.round(1),
        "solar_w_m2": (_CLEAR_SKY_W_M2 * clearness * np.maximum(sin_elevation, 0)).round(),
    }
    return {
        name: {"start": format_iso(start), "step_minutes": 60, "values": values.tolist()}
        for name, values in series.items()
    }


WORKDAYS = ["mon", "tue", "wed", "thu", "fri"]
# Floor area in ft2, maximum airflow in cfm, reheat in kW, and per m2 of floor: solar aperture in m2
# and outdoor conductance in W/K.
_ROOMS = {
    "North offices": (1600, 1300, 14.0, 0.012, 1.5),
    "East offices": (1100, 1200, 10.5, 0.030, 1.5),
    "South offices": (1600, 1900, 15.0, 0.035, 1.4),
    "West offices": (1100, 1300, 11.0, 0.032, 1.6),
    "Open plan": (3200, 2400, 14.0, 0.001, 0.3),
}
_ON_PEAK = {"days": WORKDAYS, "start": "12:00", "end": "18:00"}
_TARIFF = {
    "name": "Commercial time of use",
    "currency": "USD",
    "price_per_kwh": 0.08,
    "time_of_use": [_ON_PEAK | {"name": "On-peak", "price_per_kwh": 0.16}],
    "demand_charge_per_kw": 14,
    "gas_price_per_kwh": 0.035,
}


def build_document(floors: int = 2) -> Json:
    """Return the document that a box schedule and a bill give, with no thermal parameters."""
    zones = [
        {
            "id": f"VAV-{floor}-{number:02}",
            "name": f"{room}, floor {floor}",
            "air_handler": f"AHU-{floor}",
            "area_ft2": area_ft2,
            "max_flow_cfm": max_cfm,
            "min_flow_cfm": 10 * round(0.03 * max_cfm),
            "reheat_max_kw": reheat_kw,
            "reheat": "gas",
        }
        for floor in range(1, floors + 1)
        for number, (room, (area_ft2, max_cfm, reheat_kw, *_)) in enumerate(_ROOMS.items(), 1)
    ]
    handler = {"max_flow_cfm": 7500, "supply_temp_range_f": [55, 65]}
    return {
        "name": "Demo office",
        "timezone": "America/Chicago",
        "location": {"latitude": LATITUDE, "longitude": LONGITUDE},
        "tariff": _TARIFF,
        "comfort": {"occupied_f": [70, 75], "unoccupied_f": [60, 85]},
        "ventilation": {"method": "box_minimums"},
        "occupancy_schedule": [{"days": WORKDAYS, "start": "07:00", "end": "18:00"}],
        "air_handlers": [{"id": f"AHU-{floor}"} | handler for floor in range(1, floors + 1)],
        "zones": zones,
    }


def add_air_side_control(building: Json) -> Json:
    """Return `building` with a standby band, and outdoor air and duct pressure ranges."""
    ranges = {"outdoor_air_range_cfm": [0, 1500], "duct_pressure_range_inwc": [0.4, 1.5]}
    return building | {
        "comfort": building["comfort"] | {"standby_f": [67, 78]},
        "air_handlers": [handler | ranges for handler in building["air_handlers"]],
    }


def build_true_document(floors: int = 2) -> Json:
    """Return the simulation's true building: every zone has different, non-default parameters."""
    building, rng = deepcopy(build_document(floors)), np.random.default_rng(0)
    for handler in building["air_handlers"]:
        handler |= {"cooling_cop": 2.9, "cooling_cop_drop_per_k": 0.05, "fan_kw_at_max_flow": 6}
    for zone, (*_, glass, wall) in zip(building["zones"], floors * [*_ROOMS.values()], strict=True):
        area_m2 = SQUARE_FEET.to_si(zone["area_ft2"])
        per_m2 = {
            "air_capacity_kj_k": 7,
            "mass_capacity_kj_k": 190,
            "mass_conductance_kw_k": 0.008,
            "outdoor_conductance_kw_k": wall / 1000,
            "solar_aperture_m2": glass,
            "base_gain_kw": 0.005,
        }
        zone["thermal"] = {k: v * area_m2 * rng.uniform(0.8, 1.2) for k, v in per_m2.items()}
        zone["thermal"] |= {"solar_mass_fraction": 0.5, "gain_per_person_kw": 0.28}
    building["walls"] = [
        {"zones": [f"VAV-{floor}-{number:02}", f"VAV-{floor}-05"]}
        for floor in range(1, floors + 1)
        for number in range(1, 5)
    ]
    return building
