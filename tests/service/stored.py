"""A small building and request helpers for the storage tests."""

import json
import zlib
from datetime import UTC, datetime, timedelta

import numpy as np
from sqlalchemy import func, select

from service.buildings.repository import find_building
from service.db.database import Base
from service.forecasts.repository import load_forecasts
from service.measurements.demand import load_peak_kw

OFFICE = "/v1/buildings/office"
START = datetime(2026, 7, 1, tzinfo=UTC)


def format_time(**offset):
    return (START + timedelta(**offset)).isoformat().replace("+00:00", "Z")


def build_document(zones=("east", "core"), **fields):
    return {
        "timezone": "America/Chicago",
        "clock": "simulated",
        "air_handlers": [{"id": "ahu", "max_flow_kg_s": 2}],
        "zones": [
            {"id": name, "air_handler": "ahu", "area_m2": 100, "max_flow_kg_s": 1} for name in zones
        ],
        **fields,
    }


def put_building(client, *zones, **fields):
    return assert_ok(client.put(f"{OFFICE}?mode=active", json=build_document(*zones, **fields)))


def assert_ok(response):
    assert response.is_success, response.text
    return response.json()


def assert_error(response, status=422):
    assert response.status_code == status, response.text
    return response.json()


def build_hourly_series(values, **offset):
    return {"start": format_time(**offset), "step_minutes": 60, "values": list(values)}


def post_forecasts(client, **series):
    return assert_ok(client.post(f"{OFFICE}/forecasts?plan=false", json=series))


def post_measurements(client, readings):
    return assert_ok(client.post(f"{OFFICE}/measurements", json=readings))


def get_history(client, name, **query):
    """Return the items of every page."""
    page = assert_ok(client.get(f"{OFFICE}/history/{name}", params=query))
    items = page["items"]
    while page["next"]:
        page = assert_ok(client.get(page["next"]))
        assert page["items"]
        items += page["items"]
    return items


def load_effective_values(context, hours, name="price_per_kwh", zone=None, revision=None):
    """Return the stored value at the midpoint of each of `hours` after START."""
    start, end = (START + timedelta(hours=hour) for hour in (min(hours), max(hours) + 1))
    with context.database.read() as session:
        forecasts = load_forecasts(session, find_building(session, "office"), start, end, revision)
    segments = forecasts[name, zone].segments.T.tolist() if (name, zone) in forecasts else []
    times_s = [START.timestamp() + 3600 * hour + 1800 for hour in hours]
    return [
        next((value for start_s, end_s, value, _ in segments if start_s <= time_s < end_s), None)
        for time_s in times_s
    ]


def peak(context, start=START, days=30):
    with context.database.read() as session:
        pk = find_building(session, "office").pk
        return load_peak_kw(session, pk, start, start + timedelta(days=days))


def count_rows(context):
    with context.database.read() as session:
        return {
            name: session.scalar(select(func.count()).select_from(table))
            for name, table in Base.metadata.tables.items()
            if name != "keys"
        }


def pack_array_reading(runs, values):
    """Return a reading as imports stored it up to schema 0019."""
    header = json.dumps({"notes": runs, "arrays": [["values", [len(values)], None]]}).encode()
    planes = np.rint(1e10 * np.array(values)).view(np.uint8).reshape(-1, 8).T.tobytes()
    return b"\x01" + zlib.compress(len(header).to_bytes(4, "little") + header + planes)
