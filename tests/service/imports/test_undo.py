"""Imports take effect together, and each can be undone."""

import io
import random
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from sqlalchemy import func, select

from service.buildings.repository import find_building
from service.forecasts.repository import load_forecasts
from service.forecasts.tables import ChangeRow
from service.imports import storage
from service.imports.formats.upload import Upload
from service.imports.schemas import ImportOptions
from service.imports.service import run_import
from service.imports.tasks import FINISH_IMPORT
from service.jobs.executor import get_executor
from service.measurements.demand import load_peak_kw
from service.measurements.repository import load_readings
from service.measurements.tables import HiddenLayerRow, MeasurementRow

START = datetime(2026, 6, 30, tzinfo=UTC)
DAY = timedelta(days=1)
END = START + DAY
ZONES = [f"z{index:02}" for index in range(16)]  # Enough for a dense row.


@pytest.fixture
def office(make_office, monkeypatch):
    monkeypatch.setattr(storage, "TIMES_PER_TRANSACTION", 3)
    zone = {"air_handler": "ahu-1", "area_m2": 50, "max_flow_kg_s": 0.3}
    return make_office(zones=[zone | {"id": name} for name in ZONES])


def format_time(step):
    return (START + step * timedelta(minutes=15)).isoformat()


def import_values(office, values):
    """Import {(step, sensor): value}, where a sensor is a zone's temperature or `site_kw`."""
    steps, sensors = (sorted({key[axis] for key in values}) for axis in (0, 1))
    columns = {
        name: {"series": "temp_c", "zone": name, "unit": "C"}
        if name in ZONES
        else {"series": name, "unit": "kW"}
        for name in sensors
    }
    office.call("PUT", "/imports/mappings/test", json={"columns": columns})
    rows = [[format_time(step), *(str(values[step, name]) for name in sensors)] for step in steps]
    file = "\n".join(map(",".join, [["time", *sensors], *rows]))
    return office.call("POST", "/imports?mapping=test", files={"file": ("log.csv", file)})


def post_values(office, values):
    readings = [
        {"time": format_time(step)}
        | ({"zones": {name: {"temp_c": value}}} if name in ZONES else {name: value})
        for (step, name), value in values.items()
    ]
    office.call("POST", "/measurements", json=readings)


def read_history(office):
    values, route = {}, "/history/measurements?limit=7"
    while route:
        page = office.call("GET", route)
        route = page["next"] and page["next"].removeprefix(office.url)
        for item in page["items"]:
            step = (datetime.fromisoformat(item["time"]) - START) // timedelta(minutes=15)
            values |= {(step, name): zone["temp_c"] for name, zone in item.get("zones", {}).items()}
            values |= {(step, "site_kw"): item["site_kw"]} if "site_kw" in item else {}
    return values


def read_model_inputs(context):
    """Return the zone temperatures that plans get, and the billed peak."""
    with context.database.read() as session:
        row = find_building(session, "office")
        temperatures = {
            ((reading.time - START) // timedelta(minutes=15), name): value
            for reading in load_readings(session, row, START, END)
            for name, value in zip(ZONES, reading.zones.get("temp_c", ()), strict=False)
            if not np.isnan(value)
        }
        return temperatures, load_peak_kw(session, row.pk, START - DAY, END)


def count_rows(context, table):
    with context.database.read() as session:
        return session.scalar(select(func.count()).select_from(table))


def test_delete_import_in_random_order_leaves_other_writes(office, context):
    generator, writes = random.Random(7), {}
    for index in range(24):
        undoable = [key for key in writes if isinstance(key, int)]
        if undoable and generator.random() < 0.35:
            office.call("DELETE", f"/imports/{(import_id := generator.choice(undoable))}")
            del writes[import_id]
        else:
            first, offset = generator.randrange(0, 9, 4), generator.randrange(2)
            sensors = generator.choice([ZONES, ZONES, ZONES[:1], ["site_kw"], [*ZONES, "site_kw"]])
            values = {
                (step, name): 20 + offset + step / 8
                for step in range(first, first + 8)
                for name in sensors
            }
            if generator.random() < 0.25:
                post_values(office, writes.setdefault(f"post {index}", values))
            elif import_id := import_values(office, values)["import_id"]:
                writes[import_id] = values
        expected = {key: value for values in writes.values() for key, value in values.items()}
        assert read_history(office) == expected
        power_kw = [expected.pop(key) for key in list(expected) if key[1] == "site_kw"]
        assert read_model_inputs(context) == (expected, pytest.approx(max(power_kw, default=0)))


def test_post_import_overlap_is_stored_once_and_survives_undo(office, context):
    first, second = (
        {(step, "site_kw"): 20 + step for step in steps} for steps in (range(12), range(4, 16))
    )
    first_id, second_id = (import_values(office, values)["import_id"] for values in (first, second))
    assert import_values(office, second)["import_id"] is None
    assert count_rows(context, MeasurementRow) == 16
    office.call("DELETE", f"/imports/{first_id}")
    assert read_history(office) == second
    listed = office.call("GET", "/imports")["items"]
    assert [(item["id"], item["status"], item["stored"]) for item in listed] == [
        (second_id, "stored", 4),
        (first_id, "undone", 12),
    ]
    assert (listed[0]["file_name"], listed[0]["end"]) == ("log.csv", "2026-06-30T03:45:00Z")
    assert office.client.delete(f"{office.url}/imports/{first_id}").status_code == 404
    office.call("DELETE", f"/imports/{second_id}")
    assert [count_rows(context, table) for table in (MeasurementRow, HiddenLayerRow)] == [0, 0]


@pytest.mark.parametrize("is_committed", [False, True])
def test_finish_import_job_completes_import_of_dead_process(
    office, context, clock, monkeypatch, is_committed
):
    values = {(step, "site_kw"): 40 - step for step in range(12)}
    add_readings = storage.StagedImport.add_readings

    def add_and_check(staged, readings):
        add_readings(staged, readings)
        assert count_rows(context, MeasurementRow) == 12
        assert read_history(office) == {}
        if not is_committed:
            raise InterruptedError

    with monkeypatch.context() as patch:
        patch.setattr(storage.StagedImport, "add_readings", add_and_check)
        patch.setattr(storage.StagedImport, "__exit__", lambda *_: None)
        if is_committed:
            import_values(office, values)
        else:
            with pytest.raises(InterruptedError):
                import_values(office, values)
    assert FINISH_IMPORT.find_due(context) == []
    clock.advance(minutes=6)
    [key] = FINISH_IMPORT.find_due(context)
    get_executor(context).run(context, FINISH_IMPORT, key)
    assert read_history(office) == (values if is_committed else {})
    assert read_model_inputs(context)[1] == 40 * is_committed
    assert count_rows(context, MeasurementRow) == 12 * is_committed
    assert FINISH_IMPORT.find_due(context) == []


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_delete_import_restores_earlier_forecasts(office, context, order):
    def read_prices():
        with context.database.read() as session:
            posted = load_forecasts(session, find_building(session, "office"), END, END + DAY)
        starts_s, _, prices, _ = posted["price_per_kwh", None].segments
        times_s = END.timestamp() + 3600 * np.arange(13.5, 19)
        return prices[starts_s.searchsorted(times_s) - 1].tolist()

    def import_prices(price, hours):
        rows = (f"2026-07-01T{hour}:00Z,{price}" for hour in hours)
        file = "\n".join(["time,USD/kWh", *rows])
        return office.call("POST", "/imports?series=price_per_kwh&plan=false", content=file)

    office.call("POST", "/forecasts?plan=false", json={"price_per_kwh": office.series([0.1] * 48)})
    ids = [import_prices(*args)["import_id"] for args in ((0.2, (14, 15, 16)), (0.3, (16, 17, 18)))]
    office.call("DELETE", f"/imports/{ids[order[0]]}")
    expected = [[0.1, 0.1, 0.1, 0.3, 0.3, 0.3], [0.1, 0.2, 0.2, 0.2, 0.1, 0.1]][order[0]]
    assert read_prices() == pytest.approx(expected)
    office.call("DELETE", f"/imports/{ids[order[1]]}")
    assert read_prices() == pytest.approx([0.1] * 6)


def import_forecasts(office, hours, **columns):
    mapping = {
        "price": {"series": "price_per_kwh", "unit": "USD/kWh"},
        "load": {"series": "other_load_kw", "unit": "kW"},
    }
    office.call("PUT", "/imports/mappings/m", json={"columns": {n: mapping[n] for n in columns}})
    rows = [["time", *columns], *([f"2026-07-01T{h}:00Z", *columns.values()] for h in hours)]
    file = "\n".join(",".join(map(str, row)) for row in rows)
    return office.call("POST", "/imports?mapping=m&plan=false", content=file)


def load_price_hours(context):
    with context.database.read() as session:
        posted = load_forecasts(session, find_building(session, "office"), END, END + DAY)
    prices = posted.get(("price_per_kwh", None))
    return prices and [(time_s - END.timestamp()) / 3600 for time_s in prices.segments[0]]


@pytest.mark.parametrize(
    ("columns", "stored_count"), [({"price": 0.2, "load": 5}, 2), ({"price": 0.2}, 0)]
)
def test_delete_import_keeps_equal_forecasts_of_later_file(office, context, columns, stored_count):
    first = import_forecasts(office, (14, 15, 16), price=0.2)
    second = import_forecasts(office, (15, 16), **columns)
    assert second["stored"] == stored_count
    assert import_forecasts(office, (15, 16), **columns)["import_id"] is None
    office.call("DELETE", f"/imports/{first['import_id']}")
    assert load_price_hours(context) == [15, 16]
    office.call("DELETE", f"/imports/{second['import_id']}")
    assert load_price_hours(context) is None


def test_delete_import_keeps_equal_forecasts_of_later_feed(office, context):
    first = import_forecasts(office, (14, 15, 16), price=0.2)
    file = b"time,USD/kWh\n2026-07-01T15:00Z,0.2\n2026-07-01T16:00Z,0.2"
    options, change_counts = ImportOptions(series="price_per_kwh"), []
    for _ in range(2):
        upload = Upload(io.BytesIO(file), len(file))
        assert run_import(context, "service", "office", upload, options, is_feed=True).stored == 0
        change_counts.append(count_rows(context, ChangeRow))
    assert change_counts == [2, 2]
    office.call("DELETE", f"/imports/{first['import_id']}")
    assert load_price_hours(context) == [15, 16]


def test_delete_import_keeps_equal_readings_of_later_file(office):
    first, second = ({(step, "site_kw"): 20 for step in range(count)} for count in (8, 4))
    first_id = import_values(office, first)["import_id"]
    assert import_values(office, second)["stored"] == 0
    office.call("DELETE", f"/imports/{first_id}")
    assert read_history(office) == second


@pytest.mark.parametrize("write_values", [post_values, import_values])
def test_delete_import_keeps_later_write_of_values_that_it_restored(office, write_values):
    def build_values(power_kw, count):
        return {(step, "site_kw"): power_kw for step in range(count)}

    write_values(office, build_values(20, 3))
    import_values(office, build_values(30, 3))
    import_id = import_values(
        office, build_values(20, 3) | {(0, "z00"): 1, (1, "z00"): 1, (2, "z00"): 1}
    )["import_id"]
    write_values(office, build_values(20, 2))
    office.call("DELETE", f"/imports/{import_id}")
    assert read_history(office) == build_values(30, 3) | build_values(20, 2)


@pytest.mark.parametrize("later_zones", [["west", "north"], ["west"]])
def test_delete_import_keeps_zones_of_later_list(office, later_zones):
    def import_zones(names):
        rows = (f"{name},ahu-1,90,500" for name in names)
        file = "\n".join(["Zone,AHU,Area (m2),Max flow (L/s)", *rows])
        return office.call("POST", "/imports/zones", content=file)["import_id"]

    ids = [import_zones(names) for names in (["west", "south"], later_zones)]
    assert import_zones(later_zones) is None
    assert office.client.delete(f"{office.url}/imports/{ids[0]}").status_code == 409
    for import_id in reversed(ids):
        office.call("DELETE", f"/imports/{import_id}")
    assert [zone["id"] for zone in office.call("GET")["zones"]] == ZONES


def test_delete_import_reverts_tariff_and_zone_list_but_not_later_edits(make_office):
    office = make_office(tariff={"price_per_kwh": 0.1})

    def read_document():
        return {name: value for name, value in office.call("GET").items() if name != "etag"}

    def import_rate(rate):
        record = [{"name": "Rate", "energyratestructure": [[{"rate": rate}]]}]
        return office.call("POST", "/imports/tariff?effective_date=2026-06-01", json=record)

    original, tariffs = read_document(), office.call("GET", "/tariffs")["items"]
    boxes = "Zone,AHU,Area (m2),Max flow (L/s)\nwest,ahu-1,90,500\n"
    ids = [import_rate(0.2), office.call("POST", "/imports/zones", content=boxes), import_rate(0.3)]
    office.call("PUT", json=read_document() | {"name": "Renamed"})
    assert office.client.delete(f"{office.url}/imports/{ids[0]['import_id']}").status_code == 409
    for index in (2, 0, 1):
        office.call("DELETE", f"/imports/{ids[index]['import_id']}")
    assert read_document() == original | {"name": "Renamed"}
    [restored] = office.call("GET", "/tariffs")["items"]
    assert restored["tariff"] == tariffs[0]["tariff"]
