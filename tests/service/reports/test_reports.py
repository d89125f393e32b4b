"""Metered report figures, compared with manually computed sums."""

import csv
import io

import pytest
from sqlalchemy import func, select

from service.reports import days
from service.reports.tables import ReportDayRow


@pytest.mark.parametrize(
    ("start", "days", "hours"),
    [
        ("2026-03-07T00:00-06:00", ("2026-03-07", "2026-03-10"), [24, 23, 24]),
        ("2025-11-01T00:00-05:00", ("2025-11-01", "2025-11-04"), [24, 25, 24]),
    ],
)
def test_get_report_days_follow_daylight_saving(metered_office, start, days, hours):
    metered_office.read(start, sum(hours), electric_kw=10, gas_kw=4)
    items = metered_office.report(*days)["items"]
    assert [item["hours"] for item in items] == hours
    assert [item["electric_kwh"] for item in items] == [10 * day_hours for day_hours in hours]
    assert [item["cost"]["total"] for item in items] == pytest.approx(
        [1.2 * day_hours for day_hours in hours]
    )
    assert {item["coverage"]["electric"] for item in items} == {1}


def test_get_report_splits_reading_at_midnight(metered_office):
    metered_office.put(timezone="Asia/Kathmandu", step_minutes=60)
    metered_office.read("2026-06-01T18:00Z", 1, electric_kw=8)  # The means of 22:45 to 00:45
    items = metered_office.report("2026-06-01", "2026-06-03")["items"]
    assert [item["electric_kwh"] for item in items] == [8 + 2, 6]


def test_get_report_gaps_and_invalid_values_are_null(metered_office):
    metered_office.read("2026-06-01T00:00-05:00", 6, electric_kw=10)
    metered_office.read("2026-06-01T12:00-05:00", 6, electric_kw=10_000_000)
    metered_office.read("2026-06-03T01:00-05:00", 23, electric_kw=0)
    partial, missing, idle = metered_office.report("2026-06-01", "2026-06-04")["items"]
    assert (partial["electric_kwh"], partial["coverage"]["electric"]) == (60, 0.25)
    assert (partial["gas_kwh"], partial["discomfort_kh"], partial["estimated_saving"]) == (
        None,
    ) * 3
    assert (missing["electric_kwh"], missing["cost"]["energy"]) == (None, None)
    assert (missing["peak_kw"], missing["cost"]["total"]) == (None, None)
    assert (idle["electric_kwh"], idle["cost"]["total"], idle["coverage"]["electric"]) == (0, 0, 1)


def test_get_report_demand_charge_uses_billing_period_peak(metered_office):
    metered_office.put(tariff={"price_per_kwh": 0, "demand_charge_per_kw": 15})
    metered_office.read("2026-06-01T00:00-05:00", 30 * 24, electric_kw=10)
    metered_office.read("2026-06-20T15:00-05:00", 0, electric_kw=40)
    (day,) = metered_office.report("2026-06-02", "2026-06-03")["items"]
    assert (day["peak_kw"], day["cost"]["demand"]) == (10, pytest.approx(15 * 40 / 30))
    (month,) = metered_office.report("2026-06-01", "2026-07-01", by="month")["items"]
    assert (month["period"], month["peak_kw"], month["cost"]["demand"]) == ("2026-06", 40, 600)


def test_get_report_discomfort_uses_hourly_band(metered_office):
    metered_office.put(occupancy_schedule=[{"days": ["mon"], "start": "08:00", "end": "18:00"}])
    metered_office.read("2026-06-01T00:00-05:00", 24, zones={"east": {"temp_c": 26}})
    (monday,) = metered_office.report("2026-06-01", "2026-06-02")["items"]
    assert (monday["discomfort_kh"], monday["coverage"]["temperature"]) == (2 * 10, 0.5)


@pytest.mark.parametrize(("name", "present"), [("occupancy", 3), ("occupied", True)])
def test_get_report_unscheduled_occupancy_uses_occupied_band(metered_office, name, present):
    metered_office.put(occupancy_schedule=[{"days": ["mon"], "start": "08:00", "end": "18:00"}])
    empty = {"temp_c": 26, name: type(present)()}
    metered_office.read("2026-06-01T00:00-05:00", 24, zones={"east": empty})
    metered_office.read("2026-06-01T20:00-05:00", 3, zones={"east": empty | {name: present}})
    metered_office.read("2026-06-01T23:00-05:00", 1, zones={"east": empty})
    (monday,) = metered_office.report("2026-06-01", "2026-06-02")["items"]
    assert monday["discomfort_kh"] == 2 * (10 + 3)


def test_get_report_late_data_invalidates_stored_day(metered_office):
    def get_cost():
        return metered_office.report("2026-06-01", "2026-06-02")["total"]["cost"]["energy"]

    metered_office.read("2026-06-01T00:00-05:00", 12, electric_kw=10)
    assert get_cost() == 12
    metered_office.read("2026-06-01T12:00-05:00", 12, electric_kw=10)
    assert get_cost() == 24
    high_price = {"start": "2026-06-01T15:00", "step_minutes": 30, "values": [1.1]}
    metered_office.call("POST", "/forecasts", {"price_per_kwh": high_price}, plan=False)
    assert get_cost() == 29
    metered_office.client.delete(
        f"{metered_office.path}/forecasts?series=price_per_kwh"
    ).raise_for_status()
    assert get_cost() == 24


def test_get_report_reading_during_computation_invalidates_day(metered_office, monkeypatch):
    metered_office.read("2026-06-01T00:00-05:00", 12, electric_kw=10)
    compute_account = days.compute_account

    def compute_then_post(*arguments):
        account = compute_account(*arguments)
        metered_office.read("2026-06-01T13:00-05:00", 0, electric_kw=10)
        return account

    monkeypatch.setattr(days, "compute_account", compute_then_post)
    totals = [metered_office.report("2026-06-01", "2026-06-02")["total"] for _ in range(2)]
    assert [total["electric_kwh"] for total in totals] == [120, 130]


def test_get_report_tariff_correction_reprices_stored_days(
    metered_office, context, clock, monkeypatch
):
    monkeypatch.setattr(days, "JOB_BUDGET_S", 1e6)
    clock.advance(days=3)
    metered_office.read("2026-06-30T00:00-05:00", 72, electric_kw=10)
    days.store_due_accounts(context)
    assert metered_office.report("2026-06-30", "2026-07-03")["total"]["cost"]["total"] == 72
    metered_office.put(tariff={"price_per_kwh": 0.2})
    assert metered_office.report("2026-06-30", "2026-07-03")["total"]["cost"]["total"] == 144


def test_get_report_assumed_prices_have_zero_coverage(metered_office):
    metered_office.put(tariff={})
    metered_office.read("2026-06-01T00:00-05:00", 24, electric_kw=10)
    assert metered_office.report("2026-06-01", "2026-06-02")["total"]["coverage"]["price"] == 0


def test_get_report_computation_is_bounded_and_cached(metered_office, monkeypatch):
    metered_office.read("2026-06-01T01:00-05:00", 71, electric_kw=10)
    monkeypatch.setattr(days, "REQUEST_BUDGET_S", 0)
    reports = [metered_office.report("2025-06-04", "2026-06-04") for _ in range(3)]
    assert [report["pending_days"] for report in reports] == [2, 1, 0]
    assert (reports[0]["total"]["pending"], reports[0]["total"]["electric_kwh"]) == (True, None)
    assert reports[2]["total"]["electric_kwh"] == 720
    monkeypatch.delattr(days, "compute_account")
    assert metered_office.report("2025-06-04", "2026-06-04") == reports[2]


def test_get_report_loads_only_peaks_of_other_billing_days(metered_office, monkeypatch):
    metered_office.put(tariff={"price_per_kwh": 0.1, "demand_charge_per_kw": 30})
    metered_office.read("2026-06-01T01:00-05:00", 22, electric_kw=15)
    metered_office.read("2026-06-02T00:00-05:00", 20, electric_kw=10)
    calls, compute = [], days.compute_day_account
    monkeypatch.setattr(days, "compute_day_account", lambda *a: calls.append(a) or compute(*a))
    [second] = metered_office.report("2026-06-02", "2026-06-03")["items"]
    assert (second["cost"]["demand"], len(calls)) == (15, 1)
    both = metered_office.report("2026-06-01", "2026-06-03")["items"]
    assert (both[0]["peak_kw"], both[1], len(calls)) == (15, second, 2)


def test_store_due_accounts_stores_recent_days_once(metered_office, context, monkeypatch):
    monkeypatch.setattr(days, "JOB_BUDGET_S", 1e6)
    metered_office.read("2026-06-28T00:00-05:00", 80, electric_kw=10)
    days.store_due_accounts(context)
    with context.database.read() as session:
        assert session.scalar(select(func.count(ReportDayRow.figures))) == 3
    calls = []
    monkeypatch.setattr(days, "store_recent_accounts", lambda *arguments: calls.append(arguments))
    days.store_due_accounts(context)
    assert not calls


def test_get_report_csv_has_blank_gaps_and_escaped_formulas(metered_office):
    metered_office.put(tariff={"price_per_kwh": 0.1, "currency": "=1+1"})
    metered_office.read("2026-06-01T00:00-05:00", 23, electric_kw=10)
    query = "start=2026-06-01T00:00&end=2026-06-03T00:00"
    response = metered_office.client.get(
        f"{metered_office.path}/reports?{query}", headers={"Accept": "text/csv"}
    )
    first, second = csv.DictReader(io.StringIO(response.content.decode("utf-8-sig")))
    assert (first["currency"], first["cost_total"], second["cost_total"]) == ("'=1+1", "23.0", "")


@pytest.mark.parametrize(
    ("query", "field"),
    [
        ("reports?by=week", "by"),
        ("reports?start=1990-01-01T00:00", "start"),
        ("reports?start=2026-06-02T00:00&end=2026-06-01T00:00", "end"),
        ("history/chart?zone=eats", "zone"),
    ],
)
def test_get_report_invalid_query_names_field(metered_office, query, field):
    response = metered_office.client.get(f"{metered_office.path}/{query}")
    assert (response.status_code, response.json()["field"]) == (422, field)


def test_get_report_and_chart_new_building_are_empty(metered_office):
    assert metered_office.call("GET", "/reports")["items"] == []
    assert metered_office.call("GET", "/reports", start="2030-01-01T00:00")["total"] is None
    assert metered_office.call("GET", "/history/chart")["series"] == {}
    assert metered_office.call("GET", "/history/chart", start="2030-01-01T00:00")["series"] == {}
