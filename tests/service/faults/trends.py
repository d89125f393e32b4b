"""Hourly winter readings of a building whose first box can have a dead coil."""

from datetime import UTC, datetime, timedelta

MONDAY = datetime(2026, 1, 12, 6, tzinfo=UTC)  # Midnight in Chicago.


def build_readings(days, zones, *, is_faulty=True, handler="ahu"):
    """Return the readings of `days`, counted from MONDAY. The fan runs from 06:00 to 18:00."""
    readings = []
    for day in days:
        for hour in range(24):
            is_on = 6 < hour <= 18
            sound = {
                "temp_c": 21 + 0.1 * (hour % 3) if is_on else 18 + 0.1 * (hour % 3),
                "flow_kg_s": (0.3 + 0.01 * (hour % 2)) * is_on,
                "reheat_percent": 50 * is_on,
                "discharge_temp_c": 28 if is_on else 18,
            }
            boxes = dict.fromkeys(zones, sound)
            if is_faulty and is_on:
                dead = {
                    "temp_c": sound["temp_c"] - 3,
                    "reheat_percent": 100,
                    "discharge_temp_c": 15,
                }
                boxes[zones[0]] = sound | dead
            readings.append(
                {
                    "time": (MONDAY + timedelta(days=day, hours=hour)).isoformat(),
                    "outdoor_temp_c": -5 + 0.2 * hour,
                    "zones": boxes,
                    "air_handlers": {handler: {"supply_temp_c": 15, "running": is_on}},
                }
            )
    return readings
