"""Boiler and cooling coil capacities, on logs to which a limit is applied."""

from dataclasses import replace

import numpy as np
import pytest

from building_models.calibration import Fit, calibrated
from building_models.calibration.capacity import fit_capacities
from building_models.calibration.meter_fit import compute_logged_loads
from building_models.calibration.trend_logs import resample_trend_logs
from building_models.site.site import MeterModel
from tests.building_models.builders import make_site
from tests.building_models.calibration.simulated_logs import (
    COIL,
    DOCUMENTED,
    PLANT,
    RATING_KW,
    SHARED,
    SPAN,
    get_summer_logs,
    get_winter_logs,
)

EMPTY = Fit(zone_ids=(), zones={}, wall_ids=(), wall_kw_k=np.zeros(0))
GAS = make_site(COIL | {"reheat": "gas"}, PLANT, **SHARED)


def resample(site, simulated):
    return resample_trend_logs(site, simulated[1], simulated[0], SPAN)


def learn_capacities(site, logs, previous=None, meters=None):
    fit = replace(EMPTY, meters=meters or {})
    loads = compute_logged_loads(site, logs)
    fit = fit_capacities(fit, calibrated(site, fit), previous or site, logs, loads)
    return calibrated(site, Fit.from_parts(*fit.to_parts()))


def set_supply_temp(logs, supply_c):
    return replace(logs, supply_temp_c=supply_c, signals=logs.signals | {"supply_temp_c": supply_c})


def test_fit_capacities_cooling_coil():
    logs = resample(DOCUMENTED, get_summer_logs())
    loads = compute_logged_loads(DOCUMENTED, logs)
    assert learn_capacities(DOCUMENTED, logs).plant.cooling_max_kw == np.inf

    limit_kw, air_kw_k = 0.8 * np.nanmax(loads.sensible_kw), 1.006 * logs.flow_kg_s.sum(axis=0)
    rise_k = np.maximum(loads.sensible_kw - limit_kw, 0) / np.maximum(air_kw_k, 1e-9)
    limited = learn_capacities(DOCUMENTED, set_supply_temp(logs, logs.supply_temp_c + rise_k))
    assert limited.plant.cooling_max_kw == pytest.approx(limit_kw, rel=0.03)

    reset = set_supply_temp(logs, logs.supply_temp_c + 4 * (loads.sensible_kw < limit_kw / 2))
    assert learn_capacities(DOCUMENTED, reset).plant.cooling_max_kw == np.inf

    winter = learn_capacities(GAS, resample(GAS, get_winter_logs()), previous=limited)
    assert winter.plant.cooling_max_kw == limited.plant.cooling_max_kw


@pytest.mark.parametrize("sensor", ["discharge", "gas meter"])
def test_fit_capacities_boiler(sensor):
    logs = resample(GAS, get_winter_logs())
    # The zones peak at different times on some days, so each coil has shown its full output.
    requested_kw = np.minimum(2 * logs.reheat_kw, RATING_KW)
    requested_kw[0, :100] = requested_kw[1, 100:200] = 0
    total_kw = requested_kw.sum(axis=0)
    for limit_kw in (np.inf, 11.0):
        heat_kw = requested_kw * np.minimum(limit_kw / np.maximum(total_kw, 1e-9), 1)
        signals = logs.signals | {"reheat_percent": 100 * requested_kw / RATING_KW}
        if sensor == "discharge":
            site = learn_capacities(GAS, replace(logs, reheat_kw=heat_kw, signals=signals))
        else:
            signals["gas_kw"] = GAS.plant.gas_per_heat * heat_kw.sum(axis=0, keepdims=True)
            valves = replace(logs, reheat_kw=requested_kw, signals=signals)
            valves = replace(valves, valve_only=np.ones(2, bool))
            site = learn_capacities(GAS, valves, meters={"gas_kw": MeterModel()})
        assert site.learned.boiler_max_kw == pytest.approx(limit_kw, rel=0.02)
