"""Conditional saves, three-way merges and the list of versions."""

from copy import deepcopy

import pytest

from building_models.documents.building import EXAMPLE
from service.buildings.merge import list_changes, merge_documents
from tests.service.stored import assert_ok

URL = "/v1/buildings/office"


def edit_zone(document, index, **fields):
    edited = deepcopy(document)
    zone = edited["zones"][index] | fields
    edited["zones"][index] = {name: value for name, value in zone.items() if value is not None}
    return edited


def test_merge_documents_combines_different_zones_and_fields():
    base = edit_zone(EXAMPLE, 0, estimated=["area_m2", "max_flow_kg_s"])
    edited = edit_zone(
        base, 0, area_m2=90, estimated=["max_flow_kg_s"], comfort={"occupied_f": [68, 75]}
    )
    edited["zones"].append(base["zones"][1] | {"id": "mine"})
    stored = edit_zone(
        base,
        0,
        max_flow_kg_s=None,
        max_flow_cfm=900,
        estimated=["area_m2"],
        comfort={"unoccupied_c": [14, 30]},
    )
    stored["zones"].insert(0, base["zones"][1] | {"id": "theirs"})
    merged, conflicts = merge_documents(base, edited, stored, keep_stored=False)
    assert conflicts == []
    assert [zone["id"] for zone in merged["zones"]] == ["theirs", "east", "core", "mine"]
    assert merged["zones"][1] == {
        "id": "east",
        "air_handler": "ahu-1",
        "area_m2": 90,
        "max_flow_cfm": 900,
        "comfort": {"occupied_f": [68, 75], "unoccupied_c": [14, 30]},
    }


@pytest.mark.parametrize("keep_stored", [False, True])
@pytest.mark.parametrize(
    ("stored", "path"),
    [
        (
            edit_zone(EXAMPLE, 1, max_flow_kg_s=None, max_flow_cfm=900),
            ("zones", "core", "max_flow_kg_s"),
        ),
        (EXAMPLE | {"zones": EXAMPLE["zones"][:1]}, ("zones", "core")),
    ],
    ids=["other_units", "removed_zone"],
)
def test_merge_documents_reports_conflict(stored, path, keep_stored):
    edited = edit_zone(EXAMPLE, 1, max_flow_kg_s=2)
    expected = stored if keep_stored else edited
    assert merge_documents(EXAMPLE, edited, stored, keep_stored) == (expected, [path])


def test_list_changes_uses_si_and_distinguishes_null_from_omitted():
    edited = deepcopy(EXAMPLE) | {"comfort": {"occupied_f": [68, 77]}}
    edited["zones"][0]["max_discharge_temp_c"] = None
    assert [change.model_dump(exclude_unset=True) for change in list_changes(EXAMPLE, edited)] == [
        {"path": ["zones", "east", "max_discharge_temp_c"], "after": None},
        {"path": ["comfort", "occupied_c"], "after": [20, 25]},
    ]


def test_put_building_checks_preconditions(client):
    def put(**headers):
        names = {name.replace("_", "-"): value for name, value in headers.items()}
        return client.put(URL, json=EXAMPLE, headers=names)

    assert put(If_Match="*").status_code == 412
    etag = put(If_None_Match="*").headers["ETag"]
    assert client.get(URL).headers["ETag"] == etag
    assert put(If_None_Match="*").json()["code"] == "exists"
    assert put(If_Match=f'"other", W/{etag}').status_code == 200
    for stale in (etag, '"2-0123456789abcdef"', "nonsense"):
        assert put(If_Match=stale).status_code == 412
    assert client.get(URL).headers["Building-Version"] == "2"


def test_downloaded_file_is_rejected_when_stale_and_merges(client):
    client.put(URL, json=EXAMPLE)
    file = edit_zone(client.get(URL, params={"download": True}).json(), 0, area_m2=130)
    client.put(URL, json=edit_zone(EXAMPLE, 1, area_m2=210))
    assert client.put(URL, json=file).json()["code"] == "stale_version"
    assert client.put("/v1/buildings/copy", json=file).status_code == 201

    preview = assert_ok(client.post(f"{URL}/merge", json=file))
    change = {"path": ["zones", "east", "area_m2"], "before": 120, "after": 130}
    assert (preview["changes"], preview["conflicts"], preview["base_version"]) == ([change], [], 1)
    assert_ok(client.put(URL, json=preview["document"]))
    assert client.get(URL).json() == edit_zone(edit_zone(EXAMPLE, 0, area_m2=130), 1, area_m2=210)

    page = client.get(f"{URL}/versions", params={"limit": 2}).json()
    assert [item["version"] for item in page["items"]] == [3, 2]
    assert page["items"][0]["changes"] == [change]
    assert page["items"][0]["author"]
    assert [item["changes"] for item in client.get(page["next"]).json()["items"]] == [[]]


def test_merge_building_rejects_contradictory_edits(client):
    etag = client.put(URL, json=EXAMPLE).headers["ETag"]
    client.put(URL, json=edit_zone(EXAMPLE, 0, max_flow_kg_s=0.3))
    edited = edit_zone(EXAMPLE, 0, min_flow_kg_s=0.5) | {"etag": etag}
    problem = client.post(f"{URL}/merge", json=edited).json()
    assert (problem["field"], problem["code"]) == ("zones[0].min_flow_kg_s", "above_max_flow")
    assert problem["params"] == {"max_flow_kg_s": 0.3}


def test_merge_building_questions_price_by_currency(client):
    client.put(URL, json=EXAMPLE)
    for currency, price, codes in [
        ("USD", 11, ["price_implausible"]),
        ("USD", 0.11, []),
        ("INR", 11, []),
    ]:
        edited = EXAMPLE | {"tariff": {"currency": currency, "price_per_kwh": price}}
        details = client.post(f"{URL}/merge", json=edited).json()["warning_details"]
        assert [detail["code"] for detail in details] == codes
