"""Back-tests, their bills, and the series that they take from readings."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from building_models.accounting.simulated_bill import BillingTerms
from building_models.documents import Building, Forecasts
from building_models.forecasts.posted import read_forecasts
from building_models.measurements.measured_series import build_measured_series
from building_models.measurements.readings import Reading
from building_models.simulation.backtest import backtest
from building_models.site.site import resolve
from building_models.tariffs.bill import compute_period_bill
from building_models.tariffs.demand import get_billing_period
from building_models.times import Grid
from building_models.timeseries import Series
from tests import logged

START = datetime(2026, 6, 24, 5, tzinfo=UTC)
HOUR = timedelta(hours=1)


def build_case(**fields):
    site = resolve(Building.model_validate(logged.build_document(logged.TRUE_THERMAL, **fields)))
    return site, read_forecasts(site, Forecasts.model_validate(logged.build_forecasts()))


def test_backtest_saves_cost_without_more_discomfort():
    shares = []
    result = backtest(*build_case(), (START, START + 48 * HOUR), shares.append)
    plan, thermostat = result["plan"], result["thermostat"]
    assert result["saving"]["cost"] == pytest.approx(
        thermostat["cost"]["total"] - plan["cost"]["total"]
    )
    assert result["saving"]["share"] > 0.02
    assert plan["discomfort_kh"] <= thermostat["discomfort_kh"] + 0.1
    assert shares == pytest.approx([0.25, 0.5, 0.75, 1])


# A practical plan's peak is lower to begin with.
@pytest.mark.parametrize(("style", "share"), [("least_cost", 0.9), ("practical", 0.95)])
def test_backtest_demand_charge_lowers_only_planned_peak(style, share):
    span = START, START + 24 * HOUR
    free, charged = (
        backtest(*build_case(tariff={"demand_charge_per_kw": c}, plan_style=style), span)
        for c in (0, 30)
    )
    assert charged["plan"]["peak_kw"] < share * free["plan"]["peak_kw"]
    assert charged["thermostat"]["peak_kw"] == free["thermostat"]["peak_kw"]


def test_compute_totals_spans_two_billing_periods():
    tariff = {"price_per_kwh": 0.2, "gas_price_per_kwh": 0.05, "demand_charge_per_kw": 10}
    site, _ = build_case(step_minutes=15, tariff=tariff | {"demand_interval_minutes": 30})
    grid = Grid.from_time(datetime(2026, 7, 1, 4, 30, tzinfo=UTC), site.step, 4)  # 23:30 locally
    terms, electric_kw = BillingTerms(site, {}, grid), np.array([8.0, 4, 2, 6])
    so_far_kw = [terms.compute_peaks(electric_kw, slice(step)).so_far_kw for step in range(4)]
    totals = terms.compute_totals(electric_kw, np.full(4, 4.0), np.full(4, True))
    assert so_far_kw == [0, 4, 0, 1]
    assert totals["cost"]["energy"] == pytest.approx(5 * 0.2 + 4 * 0.05)
    assert totals["cost"]["demand"] == pytest.approx(10 * (6 / 1440 + 4 / 1488), abs=1e-6)
    assert totals["peak_kw"] == 6


def test_measured_series_skips_invalid_values_and_long_gaps():
    site, _ = build_case()
    readings = [
        Reading(
            START + hour * HOUR / 2,
            {"outdoor_temp_c": outdoor_c, "solar_w_m2": 100 * hour},
            {"occupancy": np.array([hour + 1, np.nan])},
        )
        for hour, outdoor_c in [(0, 20), (1, 999), (2, 24), (9, 30)]
    ]
    values = {
        key: s.segments[2:].tolist() for key, s in build_measured_series(site, readings).items()
    }
    assert values == {
        ("outdoor_temp_c", None): [[20], [24]],
        ("solar_w_m2", None): [[100, 200], [100, 200]],
        ("occupancy", "east"): [[1, 2], [1, 2]],
    }
    assert build_measured_series(site, []) == {}


def test_compute_totals_full_period_matches_metered_bill():
    tariff = {
        "price_per_kwh": 0.2,
        "tiers": [{"above_kwh_per_kw": 200, "price_per_kwh": 0.05}],
        "time_of_use": [{"price_per_kwh": 0.3, "start": "12:00", "end": "15:00"}],
        "demand_charges": [
            {"charge_per_kw": 9, "hours": [{"start": "14:00", "end": "18:00"}]},
            {"charge_per_kw": 4, "tiers": [{"above_kw": 5, "charge_per_kw": 2}]},
        ],
        "ratchets": [{"percent": 80}],
        "past_peaks_kw": {"2026-01": 20},
    }
    site, _ = build_case(tariff=tariff)
    period = get_billing_period(site, START)
    grid = Grid.from_time(period.start, site.step, 30 * 24)
    power_kw = np.random.default_rng(0).uniform(2, 10, grid.steps)
    totals = BillingTerms(site, {}, grid).compute_totals(power_kw, 0 * power_kw, power_kw > 0)
    metered = Series.from_segments(grid.starts_s, grid.starts_s + 3600, power_kw, power_kw)
    bill = compute_period_bill(site.building.tariff, period, metered, {})
    assert totals["cost"] == pytest.approx(
        {"energy": bill.energy, "demand": bill.demand, "total": bill.total}
    )


def test_backtest_reduces_afternoon_demand_charge():
    charge = {"charge_per_kw": 30, "hours": [{"start": "14:00", "end": "17:00"}]}
    site, forecasts = build_case(tariff={"demand_charges": [charge]}, plan_style="least_cost")
    result = backtest(site, forecasts, (START, START + 24 * HOUR))
    assert 0 < result["plan"]["cost"]["demand"] < 0.8 * result["thermostat"]["cost"]["demand"]
