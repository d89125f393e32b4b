"""Bills against NREL-PySAM's stored results, for generated records and those under SAMPLE_DATA."""

import io
import json
import os
from datetime import date
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from benchmarks import bills
from benchmarks import pysam_reference as reference
from building_models.tariffs.bill import compute_period_bill
from building_models.tariffs.demand import BillingPeriod
from building_models.timeseries import Series
from service.imports.formats.upload import Upload
from service.imports.urdb.record import read_record
from service.imports.urdb.tariff import read_tariff

DATA_DIRECTORY = os.environ.get("SAMPLE_DATA")
RECORD_PATHS = sorted(Path(DATA_DIRECTORY, "tariffs").glob("*.json")) if DATA_DIRECTORY else []
LOAD_KW = reference.generate_load_kw()
LEVEL_KW = reference.generate_load_kw(level_peaks=True)


def compute_bills(record, load_kw, **existing_tariff):
    upload = Upload(io.BytesIO(json.dumps(record).encode()), 10**6)
    tariff = read_tariff(read_record(upload, None, None), existing_tariff, date(2018, 1, 1))
    starts_s = reference.START.timestamp() + 900.0 * np.arange(len(load_kw))
    site_kw = Series.from_segments(starts_s, starts_s + 900, load_kw, load_kw)
    period, peaks_kw, monthly = BillingPeriod.from_time(reference.START, ZoneInfo("UTC"), 1), {}, []
    for _ in range(12):
        monthly.append(compute_period_bill(tariff, period, site_kw, peaks_kw))
        peaks_kw[period.month], period = monthly[-1].peak_kw, period.get_next()
    names = ("energy", "demand", "total", "kwh", "peak_kw", "ratchet_floor_kw")
    return {name: np.array([getattr(bill, name) for bill in monthly]) for name in names}


def assert_matches_pysam(actual, record, load_kw, minimum_demand_kw=0):
    expected = reference.load_reference_bills(record, load_kw, minimum_demand_kw)
    assert actual["energy"] == pytest.approx(expected["energy"], rel=1e-4)
    assert actual["demand"] == pytest.approx(expected["demand"], rel=1e-4)
    # PySAM gives every month 365/12 days of a daily fee.
    assert actual["total"].sum() == pytest.approx(sum(expected["total"]), rel=1e-4)
    floor_binds = (actual["ratchet_floor_kw"] > actual["peak_kw"]).any()
    assert floor_binds == ("lookbackpercent" in record)


@pytest.mark.parametrize("seed", range(reference.GENERATED_RECORD_COUNT))
def test_bill_for_generated_record(seed):
    record = reference.generate_record(seed)
    assert_matches_pysam(compute_bills(record, LOAD_KW), record, LOAD_KW)


@pytest.mark.parametrize("seed", range(1, reference.GENERATED_RECORD_COUNT, 2))
def test_bill_for_minimum_billing_demand(seed):
    record, minimum_kw = reference.generate_record(seed), reference.MINIMUM_DEMAND_KW
    actual = compute_bills(record, LOAD_KW, minimum_billing_demand_kw=minimum_kw)
    assert_matches_pysam(actual, record, LOAD_KW, minimum_kw)


def test_bill_for_supply_and_fuel_adjustments_add_to_pysam_energy():
    record, adjustments = reference.generate_record(2), np.linspace(-0.01, 0.045, 12)
    delivery = record | {"servicetype": "Delivery", "fueladjustmentsmonthly": adjustments.tolist()}
    actual = compute_bills(delivery, LOAD_KW, price_per_kwh=0.11)
    delivery_costs = reference.load_reference_bills(record, LOAD_KW)["energy"]
    expected = delivery_costs + actual["kwh"] * (0.11 + adjustments)
    assert actual["energy"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.skipif(not RECORD_PATHS, reason="SAMPLE_DATA names no directory with tariffs")
@pytest.mark.sqlite_only
def test_get_bills_real_records(client):
    building = bills.create_metered_office(client, LOAD_KW)
    for record in map(reference.read_record, RECORD_PATHS):
        assert_matches_pysam(compute_bills(record, LEVEL_KW, price_per_kwh=0), record, LEVEL_KW)
        if "demandratestructure" in record:
            # Under a ratchet, PySAM bills every period on the peak of all hours.
            record = reference.remove_ratchet(record)
        assert_matches_pysam(bills.fetch_bills(building, record), record, LOAD_KW)
