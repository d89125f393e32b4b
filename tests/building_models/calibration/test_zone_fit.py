"""The zone objective's derivatives and optimizer, against finite differences and SciPy."""

from datetime import timedelta

import numpy as np
import pytest
from scipy.optimize import least_squares

from building_models.calibration import calibrate, zone_fit
from building_models.calibration.fit import Fit, calibrated, get_thermal_columns
from building_models.calibration.parameters import (
    Posterior,
    append_season,
    pool_zones,
    select_other_seasons,
)
from building_models.documents import Building, Forecasts, Measurement
from building_models.forecasts.posted import read_forecasts
from building_models.measurements.readings import read_measurement
from building_models.site.site import resolve
from building_models.thermal.heat_balance import (
    NOMINAL_INDOOR_C,
    GainInputs,
    compute_gains_kw,
    compute_sun_knots,
    compute_week_hours,
)
from building_models.times import Grid
from tests import logged
from tests.building_models.builders import MONDAY
from tests.building_models.calibration.simulated_logs import (
    RATING_KW,
    SPAN,
    WINTER,
    get_winter_logs,
    rewrite_readings,
)


class ProblemCaptured(Exception):
    pass


def capture_first_problem(site, readings, posted, span):
    def capture(*arguments):
        raise ProblemCaptured(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(zone_fit, "solve_levenberg_marquardt", capture)
        with pytest.raises(ProblemCaptured) as captured:
            calibrate(site, site, readings, posted, span)
    return captured.value.args


@pytest.fixture(scope="module", params=["wall and gaps", "valve only"])
def problem(request):
    if request.param == "valve only":
        posted, readings = get_winter_logs()
        readings = rewrite_readings(
            readings,
            ["reheat_kw", "gas_kw"],
            zones=lambda reading: {"reheat_percent": 100 * reading.zones["reheat_kw"] / RATING_KW},
        )
        return capture_first_problem(WINTER, readings, posted, SPAN)
    document = logged.build_document(walls=[{"zones": ["east", "[red]süd"]}])
    site = resolve(Building.model_validate(document))
    readings = [
        read_measurement(site, Measurement.model_validate(r)) for r in logged.simulate_readings()
    ]
    for reading in readings[::17]:
        reading.zones["temp_c"][:] = np.nan
    posted = read_forecasts(site, Forecasts.model_validate(logged.build_forecasts()))
    span = logged.START, logged.START + timedelta(days=9)
    return capture_first_problem(site, readings, posted, span)


def test_objective_jacobian_matches_finite_differences(problem):
    objective, start, _, (low, high) = problem
    point = np.random.default_rng(0).normal(start, 0.3).clip(low + 0.01, high - 0.01)
    steps = 1e-5 * np.eye(len(point))
    expected = [(objective(point + step)[0] - objective(point - step)[0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(objective(point)[1]().T, expected, rtol=1e-3, atol=1e-4)


def test_solve_levenberg_marquardt_matches_scipy(problem):
    objective, start, (mean, precision), (low, high) = problem

    def compute_residuals(point):
        return np.append(objective(point)[0], np.sqrt(precision) * (point - mean))

    def compute_jacobian(point):
        return np.vstack([objective(point)[1](), np.diag(np.sqrt(precision))])

    point, _ = zone_fit.solve_levenberg_marquardt(*problem)
    expected = least_squares(compute_residuals, start, compute_jacobian, (low, high), ftol=1e-5)
    assert ((low - 1e-9 <= point) & (point <= high + 1e-9)).all()
    assert (compute_residuals(point) ** 2).sum() / 2 == pytest.approx(expected.cost, rel=5e-3)


def test_pool_zones_follows_informative_zones_only():
    informative = Posterior(np.array([2.0, 2.0]), 1e-6 * np.eye(2))
    uninformative = Posterior(np.zeros(2), np.eye(2))
    mean = pool_zones([informative, uninformative], np.zeros(2), np.array([True, False]))
    assert mean == pytest.approx([2 / (1 + 1 / 4), 0], abs=1e-4)


def test_append_season_counts_no_reading_twice():
    seasons = None
    for span in [(0, 10), (0, 42), (7, 49), (42, 84), (49, 91)]:
        seasons = append_season(seasons, 0, np.array([*span, *np.ones(8)]))[None]
    assert select_other_seasons(seasons, 0, (100, 142))[:, :2].tolist() == [[0, 42], [42, 84]]
    assert select_other_seasons(seasons, 0, (56, 98))[:, :2].tolist() == [[0, 42]]


@pytest.mark.parametrize("outdoor_c", [-10.0, 21.0, 35.0])
def test_ground_conductance_loses_heat_whatever_the_weather(outdoor_c):
    columns = get_thermal_columns(WINTER.thermal)
    grid, temp_c = Grid.from_time(MONDAY, WINTER.step, 4), np.full((2, 4), 24.0)
    exposure = GainInputs(
        outdoor_temp_c=np.full(4, outdoor_c),
        solar_w_m2=np.zeros(4),
        people=0 * temp_c,
        extra_kw=0 * temp_c,
        week_hour=compute_week_hours(WINTER, grid),
        sun_knots=compute_sun_knots(grid),
    )

    def compute_load_kw(extra_columns):
        zones = {k: v for k, v in columns.items() if k != "ground_conductance_kw_k"} | extra_columns
        fit = Fit(zone_ids=WINTER.zone_ids, zones=zones, wall_ids=(), wall_kw_k=np.empty(0))
        thermal = calibrated(WINTER, fit).thermal
        loss_kw = thermal.loss_conductance_kw_k[:, None] * (temp_c - outdoor_c)
        return loss_kw - sum(compute_gains_kw(thermal, exposure))

    # A fit from an earlier release has no such column.
    extra_kw = compute_load_kw({"ground_conductance_kw_k": np.full(2, 0.1)}) - compute_load_kw({})
    assert extra_kw == pytest.approx(0.1 * (temp_c - NOMINAL_INDOOR_C))
