"""What imports store: forecasts, wide and long trend logs, mappings and zone lists."""

import json

import pytest

from service.cli import main
from service.settings import Settings
from tests.service.stored import (
    OFFICE,
    assert_error,
    assert_ok,
    count_rows,
    get_history,
    load_effective_values,
)

PRICES = "time,$/MWh\n2026-07-01T00:00Z,50\n2026-07-01T01:00Z,N/A\n2026-07-01T02:00Z,70\n"
MAPPING = {
    "columns": {
        "{zone} ZN-T": {"series": "temp_c", "unit": "degF"},
        "OA-T": {"series": "outdoor_temp_c", "unit": "degF"},
    },
    "date_order": "mdy",
}
WIDE = "Time,OA-T,east ZN-T,core ZN-T\n6/1/2026 0:05,50,68,No Data\n6/1/2026 0:00,32,77,68\n"
LONG = (
    "Time,Point,Value\n6/1/2026 0:00,OA-T,32\n6/1/2026 0:05,OA-T,50\n6/1/2026 0:00,east ZN-T,77\n"
    "6/1/2026 0:05,east ZN-T,68\n6/1/2026 0:00,core ZN-T,68\n6/1/2026 0:00,Fan,on\n"
)
READINGS = [
    {
        "time": "2026-06-01T05:00:00Z",
        "outdoor_temp_c": 0,
        "zones": {"east": {"temp_c": 25}, "core": {"temp_c": 20}},
    },
    {"time": "2026-06-01T05:05:00Z", "outdoor_temp_c": 10, "zones": {"east": {"temp_c": 20}}},
]
BOXES = (
    "VAV schedule\nTag,Room,AHU,Area (sq ft),Min CFM,Max CFM,Reheat (MBH)\n"
    'east,Sales,ahu,"1,076.39",176.57,1765.7,34.12\nlab,Lab,ahu-2,538.2,0,883,\nTotal,,,1615,177,2649,34\n'
)


def test_import_forecasts_replans_and_is_idempotent(storer, context):
    response = storer.import_file(PRICES, dry_run=False)
    assert response["plan_id"] == assert_ok(storer.client.get(f"{OFFICE}/plans/latest"))["id"]
    assert load_effective_values(context, [0, 1, 2]) == [0.05, None, 0.07]
    before = count_rows(context)
    assert storer.import_file(PRICES, dry_run=False)["stored"] == 0
    assert count_rows(context) == before


def test_import_dry_run_and_failure_store_nothing(storer, context):
    before = count_rows(context)
    storer.import_file(PRICES)
    rows = "".join(f"{1767225600 + 60 * index},{index % 9}\n" for index in range(6000))
    storer.expect_error(f"time,site_kw\n{rows}1767225600,5", None, dry_run=False)
    assert count_rows(context) == before


def test_import_reads_options_from_form(storer):
    form = {
        "files": {"file": ("p.csv", PRICES)},
        "data": {"series": "price_per_kwh", "plan": "false"},
    }
    response = assert_ok(storer.client.post(f"{OFFICE}/imports", **form))
    assert (response["stored"], response["plan_id"]) == (2, None)


def test_import_returns_all_points_only_in_dry_run(storer):
    rows = "".join(f"{1767225600 + 300 * index},{index % 9}\n" for index in range(300))
    responses = [
        storer.import_file(f"time,kW\n{rows}", "site_kw", dry_run=x) for x in (True, False)
    ]
    assert [len(response["points"]) for response in responses] == [300, 200]
    assert responses[1]["stored"] == 300


def test_import_stores_overlapping_intervals_by_their_ends(storer):
    spans = [("00:00", "00:45", 5), ("00:15", "00:30", 6), ("00:30", "00:45", 7)]
    rows = "".join(f"2026-06-01T{a}Z,2026-06-01T{b}Z,{kw}\n" for a, b, kw in spans)
    storer.import_file(f"start,end,kW\n{rows}", "site_kw", dry_run=False)
    history = get_history(storer.client, "measurements")
    assert [(item["time"][11:16], item["site_kw"]) for item in history] == [
        ("00:30", 6),
        ("00:45", 7),
    ]


def test_import_stores_mean_at_interval_end(storer):
    file = "start,end,kWh\n2026-06-01T00:00Z,2026-06-01T00:15Z,2"
    storer.import_file(file, "site_kw", dry_run=False)
    assert get_history(storer.client, "measurements") == [
        {"time": "2026-06-01T00:15:00Z", "site_kw": 8}
    ]


@pytest.mark.parametrize(("kind", "counts"), [(None, (1, 0)), ("measurement", (0, 1))])
def test_import_kind_selects_forecast_or_measurement(storer, kind, counts):
    storer.import_file(
        "time,°C\n2026-07-01T00:00Z,20", "outdoor_temp_c", kind=kind, dry_run=False, plan=False
    )
    assert (
        tuple(len(get_history(storer.client, kind)) for kind in ("forecasts", "measurements"))
        == counts
    )


@pytest.mark.parametrize(
    ("file", "layout"), [(WIDE, {}), (LONG, {"names_in": "Point", "values_in": "Value"})]
)
def test_import_with_saved_mapping_stores_all_columns(storer, file, layout):
    assert_ok(storer.client.put(f"{OFFICE}/imports/mappings/bms", json=MAPPING | layout))
    stored = [
        storer.import_file(file, None, mapping="bms", dry_run=False)["stored"] for _ in range(2)
    ]
    assert stored == [2, 0]
    assert get_history(storer.client, "measurements") == READINGS


def test_put_mapping_rejects_unknown_zone(storer):
    mapping = {"columns": {"T": {"series": "temp_c", "zone": "eats"}}}
    assert (
        "'east'"
        in assert_error(storer.client.put(f"{OFFICE}/imports/mappings/bms", json=mapping))["remedy"]
    )


def test_import_uses_max_import_bytes(storer, context):
    limits = Settings(max_import_bytes=2048, max_body_bytes=1024)
    object.__setattr__(context, "settings", limits)
    assert storer.post_file(PRICES + "\n" * 1500).status_code == 200
    assert storer.post_file(iter([PRICES.encode(), b"\n" * 2048])).status_code == 413


def test_import_zones_is_idempotent_and_preserves_other_fields(storer):
    responses = [
        assert_ok(storer.client.post(f"{OFFICE}/imports/zones", content=BOXES)) for _ in range(2)
    ]
    assert [response["version"] for response in responses] == [2, 2]
    building = assert_ok(storer.client.get(OFFICE))
    east, core, lab = building["zones"]
    sizes = [east[name] for name in ("area_m2", "min_flow_kg_s", "max_flow_kg_s", "reheat_max_kw")]
    assert sizes == pytest.approx([100, 0.1, 1, 10], rel=1e-3)
    assert (east["name"], core["id"], lab["reheat_max_kw"]) == ("Sales", "core", 0)
    assert building["tariff"] == {"currency": "USD"}


def test_cli_imports_zones_tariff_and_readings(storer, settings, tmp_path, monkeypatch, capsys):
    def run_command(command):
        with pytest.raises(SystemExit) as stop:
            main(command.split())
        return stop.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    for name, text in {"boxes": BOXES, "wide": WIDE, "map": json.dumps(MAPPING)}.items():
        (tmp_path / name).write_text(text)
    document = json.loads(run_command("import-zones boxes --timezone Europe/Paris")[1])
    assert [handler["id"] for handler in document["air_handlers"]] == ["ahu", "ahu-2"]
    monkeypatch.setenv("ZONEFLOW_DATABASE_URL", settings.database_url)
    (tmp_path / "rate").write_text('{"energyratestructure": [[{"rate": 0.1}]], "tax": 1}')
    _, tariff, notes = run_command("import-tariff office rate")
    assert json.loads(tariff) == assert_ok(storer.client.get(OFFICE))["tariff"]
    assert (json.loads(tariff)["price_per_kwh"], "'tax'" in notes) == (0.1, True)
    assert run_command("import office wide")[0] == 1
    status, _, errors = run_command("import office wide --mapping-file map --mapping bms")
    assert (status, "100%" in errors) == (0, True)
    assert get_history(storer.client, "measurements") == READINGS
    assert "stored already" in run_command("import office wide --mapping bms")[1]
