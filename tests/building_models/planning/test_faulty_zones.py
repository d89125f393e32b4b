"""Plans for a building with a dead coil or a rogue zone."""

from datetime import UTC, datetime

import numpy as np
import pytest

from building_models.documents import Building, Forecasts
from building_models.planning.controller import build_horizon_from_documents
from building_models.planning.solve_plan import solve_plan
from building_models.site.faults import derate_faulty_zones, mark_faulty_zones
from building_models.site.site import resolve
from solver.planning import Settings

MIDNIGHT = datetime(2026, 1, 14, tzinfo=UTC)  # A Wednesday.
ZONES = ("faulty", "east", "west", "north")


def build_site(**faulty_zone):
    zone = {"air_handler": "ahu", "area_m2": 100, "max_flow_kg_s": 0.7, "min_flow_kg_s": 0.2}
    document = {
        "timezone": "UTC",
        "step_minutes": 60,
        "air_handlers": [{"id": "ahu", "max_flow_kg_s": 3, "supply_temp_range_c": [12, 18]}],
        "zones": [
            zone | {"id": name} | (faulty_zone if name == "faulty" else {}) for name in ZONES
        ],
        "walls": [{"zones": ["faulty", "east"]}],
    }
    return resolve(Building.model_validate(document))


def plan_day(site, outdoor_c, dead_coil_zones=(), rogue_zones=()):
    if dead_coil_zones or rogue_zones:
        site = derate_faulty_zones(
            site, {"dead_coil_zones": dead_coil_zones, "rogue_zones": rogue_zones}
        )
    series = {"start": MIDNIGHT.isoformat(), "step_minutes": 60, "values": [outdoor_c] * 48}
    forecasts = Forecasts.model_validate({"outdoor_temp_c": series})
    horizon = build_horizon_from_documents(site, forecasts, None, MIDNIGHT)
    return solve_plan(site, horizon, Settings())[0]


def test_plan_does_not_overheat_neighbour_or_run_fan_for_dead_coil():
    sound = plan_day(build_site(), -10)
    unheated = plan_day(build_site(reheat_max_kw=0), -10)
    aware = plan_day(build_site(), -10, dead_coil_zones=["faulty"])
    assert not aware.reheat_kw[0].any()
    assert aware.temp_c[1, :5].mean() < unheated.temp_c[1, :5].mean() - 1
    assert (aware.fans > 0).sum() <= (sound.fans > 0).sum() < (unheated.fans > 0).sum()


def test_plan_does_not_chill_building_for_rogue_zone():
    site = build_site(thermal={"base_gain_kw": 9})
    unaware, aware = plan_day(site, 5), plan_day(site, 5, rogue_zones=["faulty"])
    assert aware.supply_temp_c[0, 8:17].mean() > unaware.supply_temp_c[0, 8:17].mean() + 3
    assert aware.reheat_kw.sum() < unaware.reheat_kw.sum()
    assert aware.flow_kg_s[0, 8:17] == pytest.approx(0.7, abs=0.15)


def test_mark_faulty_zones_treats_many_rogues_as_real_load():
    faults = {"dead_coil_zones": [], "rogue_zones": ["faulty", "east"]}
    assert not np.any(mark_faulty_zones(build_site(), faults).boxes.is_rogue)
