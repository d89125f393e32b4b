"""Checked kernels reject arguments that would corrupt memory."""

from dataclasses import replace

import numpy as np
import pytest

from building_models.control.setpoints import compute_setpoint_series
from building_models.thermal.comfort_and_ventilation import compute_zone_requirements
from building_models.thermal.ventilation import find_warm_air_zones
from building_models.times import Grid
from tests.building_models.builders import make_site

SITE = make_site()
TABLE, SUPPLY_C = np.ones((2, 4)), np.full((1, 4), 13.0)


def test_checked_kernel_accepts_views():
    temp_c, reheat_kw = np.broadcast_to(21.0, (2, 4)), np.array([[0.0, 9.0]] * 4).T
    warm_air = find_warm_air_zones(SITE, TABLE / 10, reheat_kw, temp_c, SUPPLY_C)
    assert warm_air.tolist() == [[False] * 4, [True] * 4]


@pytest.mark.parametrize(
    ("temp_c", "error"),
    [(TABLE[:, :3], IndexError), (TABLE[0], TypeError), (TABLE.astype(np.int32), TypeError)],
)
def test_checked_kernel_rejects_wrong_shape_or_type(temp_c, error):
    with pytest.raises(error):
        find_warm_air_zones(SITE, TABLE, TABLE, temp_c, SUPPLY_C)


def test_compute_setpoint_series_enforces_the_envelope():
    pairs_c = np.random.default_rng(0).uniform(0, 45, (2, 2, 200))
    limits = compute_zone_requirements(SITE, {}, Grid(0.0, 900.0, 200), np.zeros((2, 200)))
    limits = replace(limits, comfort_min_c=pairs_c[0], comfort_max_c=pairs_c[1])
    times = np.arange(200), 900.0 * np.arange(200)
    zones = compute_setpoint_series(SITE, limits, times, np.full((1, 200), 13.0), None).zones
    band_c = [zones["heating_setpoint_c"], zones["cooling_setpoint_c"]]
    np.testing.assert_allclose(band_c, SITE.envelope.enforce_limits(*pairs_c), atol=1e-9)
