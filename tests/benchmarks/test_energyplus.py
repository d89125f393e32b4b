"""One day of the DOE medium office in EnergyPlus, run through the service's routes."""

from datetime import date, datetime
from types import SimpleNamespace

import pytest

pytest.importorskip("pyenergyplus", reason="EnergyPlus is installed only on Linux for x86-64")

from benchmarks.energyplus import guideline36, ideal, on_off, ordinary_bms
from benchmarks.energyplus.closed_loop import CONTROLLERS, Period, Trial
from benchmarks.energyplus.ordinary import OrdinaryBuilding
from benchmarks.energyplus.plant import STEP
from benchmarks.energyplus.plot import plot_trial
from benchmarks.energyplus.savings import (
    MAX_DAY_AHEAD_ERROR_K,
    DefaultVentilationTable,
    IdealTable,
    OrdinaryTable,
)


@pytest.mark.sqlite_only
def test_a_summer_day_with_ordinary_sensors_meets_the_targets(client, tmp_path):
    period = Period(ordinary_bms.SEASONS["summer"], days=1)
    day = ordinary_bms.run_trial(client, OrdinaryBuilding("office", "Chicago"), period)
    cells, met = OrdinaryTable("office").build_row(day)
    assert met, cells
    assert day.calibration["adopted"]
    plot_trial(day, tmp_path / "day.png")
    assert (tmp_path / "day.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.sqlite_only
def test_a_summer_day_with_ideal_sensors_meets_the_targets(client):
    period = Period(ideal.SEASONS["summer"], days=1, lead_in_days=14)
    day = ideal.run_trial(client, ideal.IdealOffice("Chicago"), period)
    cells, met = IdealTable().build_row(day)
    assert met, cells
    assert day.scores["zoneflow"]["bill"] < day.scores["as built"]["bill"]
    assert day.calibration["day_ahead_error_k"]["fit"] <= MAX_DAY_AHEAD_ERROR_K
    assert day.calibration["adopted"]


def made_up(**ours):
    """As built costs 120 and the rules 100, and both feel perfect."""
    perfect = {key: 0.0 for key, _ in OrdinaryTable.FIGURES}
    scores = perfect | {"bill": 120}, perfect | {"bill": 100}, perfect | {"bill": 90} | ours
    return Trial({}, dict(zip(CONTROLLERS, scores, strict=True)), {}, [])


@pytest.mark.parametrize(
    ("figure", "most"),
    [
        ("bill", 100),
        ("discomfort_kh_per_zone", 1),
        ("underventilated_percent", 1),
        ("stuffy_percent", 1),
        ("humid_percent", 1),
        ("drift_percent", 0.5),
    ],
)
def test_each_figure_of_a_fortnight_has_its_limit(figure, most):
    table = OrdinaryTable("office")
    assert [table.build_row(made_up(**{figure: most + by}))[1] for by in (0, 0.01)] == [True, False]


@pytest.mark.parametrize(
    ("table", "city", "most"),
    [
        (OrdinaryTable("office"), "Chicago", 92),
        (OrdinaryTable("school"), "Chicago", 95),
        (OrdinaryTable("school"), "Boulder", 97),
        (DefaultVentilationTable("office"), "Chicago", 108),
    ],
)
def test_a_citys_summed_bill_has_its_limit(table, city, most):
    assert [table.build_total_row(city, [made_up(bill=most + by)])[1] for by in (-0.1, 0.1)] == [
        True,
        False,
    ]


def test_the_truth_of_a_trial_gives_each_reading_to_the_step_that_it_ends():
    times = [datetime.fromisoformat("2023-06-15") + STEP * (n + 1) for n in range(3 * 96)]
    watts = {"Fri 18:00": 40e3, "Sat 00:00": 80e3, "Sat 13:00": 4e3}
    log = [SimpleNamespace(time=t, extra={"site": watts.get(f"{t:%a %H:%M}", 0)}) for t in times]
    friday, saturday = on_off.compute_daily_totals(
        Period(date(2023, 6, 16), days=2, lead_in_days=1), log
    )
    assert friday == pytest.approx({"energy_cost": 3 + 2, "energy_kwh": 30, "peak_kw": 80})
    assert saturday == pytest.approx({"energy_cost": 0.1, "energy_kwh": 1, "peak_kw": 4})


@pytest.mark.parametrize(("figure", "limit"), [("bill", 100), *guideline36.TOLERANCES.items()])
def test_comparison_meets_targets_up_to_each_limit(figure, limit):
    rules = dict.fromkeys(guideline36.TOLERANCES, 0.0) | {"bill": 100}
    results = [
        guideline36.Comparison(rules, rules, rules | {figure: limit + excess}).meets_targets
        for excess in (0, 0.01)
    ]
    assert results == [True, False]
