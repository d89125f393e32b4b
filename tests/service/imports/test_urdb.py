import io
import json
from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.core.errors import InvalidError
from service.imports.formats.upload import Upload
from service.imports.urdb.record import read_record
from service.imports.urdb.tariff import read_tariff
from tests.service.stored import OFFICE, assert_error, assert_ok, put_building

SUMMER = [[0] * 24] * 5 + [[0] * 12 + [1] * 6 + [0] * 6] * 4 + [[0] * 24] * 3
RECORD = {
    "label": "a1",
    "name": "General",
    "energyratestructure": [[{"rate": 0.08, "adj": 0.02}], [{"rate": 0.3}], []],
    "energyweekdayschedule": SUMMER,
    "energyweekendschedule": [[0] * 24] * 12,
    "flatdemandstructure": [[{"rate": 9}]],
    "flatdemandmonths": [0] * 12,
    "fixedchargefirstmeter": 3,
    "fixedchargeunits": "$/day",
}
PEAK = {"season": "06-01/09-30", "days": ["mon", "tue", "wed", "thu", "fri"]}
TARIFF = {
    "name": "General",
    "currency": "USD",
    "price_per_kwh": 0.1,
    "time_of_use": [PEAK | {"start": "12:00", "end": "18:00", "price_per_kwh": 0.3}],
    "demand_charge_per_kw": 9,
    "fixed_charge_per_day": 3,
}


def convert_record(record, existing=None):
    upload = Upload(io.BytesIO(json.dumps(record).encode()), 10**6)
    tariff = read_tariff(read_record(upload, None, None), existing or {}, date(2026, 1, 1))
    return tariff.dump_input(), " ".join(upload.warnings)


def test_post_tariff_replaces_charges_and_preserves_other_fields(client):
    preserved = {"billing_day": 9, "holidays": ["12-25"], "past_peaks_kw": {"2026-01": 5}}
    put_building(client, tariff=preserved | {"minimum_bill_per_month": 50})
    url, items = f"{OFFICE}/imports/tariff", {"items": [RECORD, {"label": "b2"}]}
    assert "'b2'" in assert_error(client.post(url, json=items))["remedy"]
    response = assert_ok(client.post(f"{url}?label=a1&dry_run=true", json=items))
    assert response["tariff"] == TARIFF | preserved
    assert (response["warnings"], response["version"]) == ([], None)
    assert "minimum_bill_per_month" in client.get(OFFICE).text
    for _ in range(2):
        assert assert_ok(client.post(url, files={"file": json.dumps(RECORD)}))["version"] == 2
    assert "minimum_bill_per_month" not in client.get(OFFICE).text


def test_read_tariff_accepts_bulk_export_and_older_names():
    tariff, warnings = convert_record(
        {
            "_id": {"$oid": "a1"},
            "energyRateStrux": [{"energyRateTiers": [{"rate": "0.1"}]}],
            "fixedmonthlycharge": 20,
            "minMonthlyCharge": 30,
            "endDate": {"$date": "2020-05-01T00:00:00Z"},
        }
    )
    fees = {"fixed_charge_per_month": 20, "minimum_bill_per_month": 30}
    assert tariff == {"currency": "USD", "price_per_kwh": 0.1} | fees
    assert "expired on 2020-05-01" in warnings


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"demandreactivepowercharge": 0.6}, "reactive power"),
        ({"coincidentratestructure": [[{"rate": 2}]]}, "coincident peaks"),
        ({"mincharge": 900, "minchargeunits": "$/year"}, "annual minimum"),
        ({"fixedattrs": [{"Meter": "$2"}]}, "only as text"),
        ({"flatdemandunit": "kVA"}, "kVA"),
        ({"flatdemandunit": "kW daily"}, "Daily demand"),
        ({"flatdemandstructure": [[{"rate": 1, "sell": 1}]]}, "`sell`"),
        ({"flatdemandstructure": [[{"rate": 1, "max": 5}]]}, "beyond that too"),
        ({"flatdemandstructure": [[{"rate": 1}, {"rate": 2}]]}, "has no `max`"),
        ({"flatdemandstructure": [[{"max": 5}, {"max": 5}, {"rate": 2}]]}, "does not rise"),
        ({"lookbackrange": 11}, "ratchet is left out"),
        ({"demandratchetpercentage": [0.5] * 12}, "11 months"),
        ({"demandwindow": 7}, "7 minutes"),
        ({"servicetype": "Wires"}, "'wires' is unknown"),
        ({"surcharge": 4}, "unknown, and not used: 'surcharge'"),
    ],
)
def test_read_tariff_warns_of_unmodelled_fields(fields, message):
    tariff, warnings = convert_record(RECORD | fields)
    assert message in warnings
    # These two are modelled, on a stated assumption.
    assert ("unmodelled_charges" in tariff) == (message not in ("beyond that too", "11 months"))


def test_read_tariff_fuel_adjustments_and_period_labels_are_modelled():
    fields = {"fueladjustmentsmonthly": [0] * 11 + ["0.03"], "energyattrs": [{"TOU-peak": "2"}]}
    assert convert_record(RECORD | fields) == (
        TARIFF | {"fuel_adjustments_per_kwh": {"12": 0.03}},
        "",
    )


DELIVERY = {
    "name": "Delivery service",
    "servicetype": "Delivery",
    "energyratestructure": [[{"rate": 0.001, "adj": -0.005, "unit": "kWh"}]],
    "flatdemandstructure": [[{"rate": 4}]],
}


@pytest.mark.parametrize(
    ("existing", "query", "supply", "warning"),
    [
        ({"price_per_kwh": 0.11}, {}, {"price_per_kwh": 0.11}, "kept as supply"),
        ({"price_per_kwh": 0.11}, {"supply_price_per_kwh": 0.07}, {"price_per_kwh": 0.07}, None),
        ({}, {}, None, "`supply_price_per_kwh`"),
        ({"name": "Delivery service", "price_per_kwh": -0.004}, {}, None, "no supply price"),
    ],
)
def test_post_tariff_delivery_record_adds_supply(client, existing, query, supply, warning):
    put_building(client, tariff=existing)
    response = assert_ok(client.post(f"{OFFICE}/imports/tariff", json=DELIVERY, params=query))
    tariff = response["tariff"]
    assert (tariff["price_per_kwh"], tariff["delivery_only"]) == (-0.004, True)
    assert tariff.get("supply") == supply
    assert [warning in text for text in response["warnings"]] == ([True] if warning else [])
    assert assert_ok(client.post(f"{OFFICE}/imports/tariff", json=DELIVERY))["tariff"] == tariff


def test_post_tariff_bundled_record_has_no_separate_supply(client):
    put_building(client, tariff={"price_per_kwh": 0.02, "supply": {"price_per_kwh": 0.1}})
    url = f"{OFFICE}/imports/tariff"
    error = assert_error(client.post(f"{url}?supply_price_per_kwh=0.1", json=RECORD))
    assert "already include supply" in error["detail"]
    assert assert_ok(client.post(url, json=RECORD))["tariff"] == TARIFF


def test_read_tariff_delivery_and_supply_records_add_up_in_any_order():
    supply = RECORD | {"servicetype": "Energy"}
    supply_only, warnings = convert_record(supply)
    assert "covers only supply" in warnings
    tariff = convert_record(DELIVERY, supply_only)[0]
    assert (
        tariff
        == convert_record(supply, convert_record(DELIVERY)[0])[0]
        == convert_record(supply, tariff)[0]
    )
    assert (tariff["price_per_kwh"], tariff["demand_charge_per_kw"]) == (-0.004, 4)
    assert tariff["supply"] == {name: TARIFF[name] for name in ("price_per_kwh", "time_of_use")}
    assert tariff["demand_charges"] == [{"name": "Supply: Demand at any hour", "charge_per_kw": 9}]
    assert tariff["unmodelled_charges"] == ["Supply: Fees and ratchets"]


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"items": []}, "no URDB record"),
        ({"name": "Street lights"}, "no energy, demand or fixed charge"),
        (RECORD | {"flatdemandmonths": [1] * 12}, "names period 1"),
        (RECORD | {"energyweekdayschedule": None}, "is missing"),
        (RECORD | {"fixedchargefirstmeter": "n/a"}, "where a number belongs"),
        (RECORD | {"flatdemandunit": "amps"}, "unknown unit"),
    ],
)
def test_read_tariff_error_names_cause(record, message):
    with pytest.raises(InvalidError, match=message):
        convert_record(record)


def test_read_tariff_summer_ratchet_applies_to_all_charges():
    tariff, _ = convert_record(
        RECORD
        | {"lookbackpercent": 0.8, "lookbackmonths": [month in (6, 7) for month in range(12)]}
        | {"demandratestructure": [[], [{"rate": 4}]], "demandweekdayschedule": SUMMER}
    )
    assert tariff["ratchets"] == [{"percent": 80, "lookback_months": 12, "peak_months": [7, 8]}]
    assert [charge["ratcheted"] for charge in tariff["demand_charges"]] == [True]


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=3,
)
AMOUNTS = st.sampled_from([0, -1, 0.5, 5, 80, 200, 1e38])
UNITS = st.sampled_from(["kWh", "kWh/kW", "kWh daily", "kWh/kW daily", "kWh/hp", "kW", ""])
TIERS = st.fixed_dictionaries({}, optional={"rate": AMOUNTS, "max": AMOUNTS, "unit": UNITS})
STRUCTURES = st.lists(st.lists(TIERS, max_size=5), min_size=2, max_size=3)
SCHEDULES = st.integers(0, 99).map(
    lambda seed: np.random.default_rng(seed).integers(2, size=(12, 24)).tolist()
)
FIELDS = [
    *RECORD,
    *("lookbackpercent", "lookbackrange", "lookbackmonths", "demandratchetpercentage", "enddate"),
    *("servicetype", "fueladjustmentsmonthly", "energyattrs"),
    *("demandwindow", "mincharge", "demandratestructure", "demandweekdayschedule", "items"),
]


@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    STRUCTURES,
    st.dictionaries(
        st.sampled_from(FIELDS),
        JUNK | AMOUNTS | STRUCTURES | SCHEDULES | JUNK.map(lambda value: [value] * 12),
        max_size=3,
    ),
)
def test_read_tariff_random_record_is_read_or_rejected(energy, fields):
    try:
        result = convert_record(RECORD | {"energyratestructure": energy} | fields)
    except InvalidError as error:
        result = str(error)
    assert json.dumps(result, allow_nan=False, ensure_ascii=False).encode()
