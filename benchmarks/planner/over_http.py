"""The core cases as building documents, planned through the service."""

from datetime import UTC, datetime
from functools import partial

import httpx
import numpy as np

from benchmarks.client import Building, Json, build_series
from benchmarks.planner.core_case import Case, score_plan

START = datetime(2023, 7, 10, tzinfo=UTC)


def build_document(case: Case) -> Json:
    """The building document whose planning problem is exactly this case's."""
    walls = case.walls.tocoo()
    return {
        "timezone": "UTC",
        "clock": "simulated",
        "plan_style": "least_cost",
        "step_minutes": round(60 * case.step_h),
        "horizon_hours": round(len(case.price) * case.step_h),
        "tariff": {"demand_charge_per_kw": case.demand_charge, "billing_day": START.day},
        "comfort": {"discomfort_price_per_kh": case.discomfort_price},
        "air_handlers": [
            {
                "id": f"a{a}",
                "max_flow_kg_s": max_flow,
                "supply_temp_c": case.supply_temp,
                "return_air_fraction": case.return_fraction,
                "economizer_below_c": 20,
                "cooling_cop": case.cop,
                "fan_kw_at_max_flow": case.fan_coefficient[a] * max_flow**2,
            }
            for a, max_flow in enumerate(case.handler_flow_max)
        ],
        "zones": [
            {
                "id": f"z{i}",
                "air_handler": f"a{case.handler[i]}",
                "area_m2": max_flow / 0.006,
                "min_flow_kg_s": 0,
                "max_flow_kg_s": max_flow,
                "reheat_max_kw": case.reheat_max[i],
                "max_discharge_temp_c": None,
                "thermal": {
                    "air_capacity_kj_k": case.air_capacity[i],
                    "mass_capacity_kj_k": case.mass_capacity[i],
                    "outdoor_conductance_kw_k": case.outdoor_conductance[i],
                    "mass_conductance_kw_k": case.mass_conductance[i],
                    "solar_aperture_m2": 0,
                    "base_gain_kw": 0,
                    "gain_per_person_kw": 0,
                },
            }
            for i, max_flow in enumerate(case.flow_max)
        ],
        "walls": [
            {"zones": [f"z{i}", f"z{j}"], "conductance_kw_k": conductance}
            for i, j, conductance in zip(walls.row, walls.col, walls.data, strict=True)
            if i < j
        ],
    }


def create_building(http: httpx.Client, case: Case) -> Building:
    """Create the case's building and give it its state and forecasts."""
    building = Building(http, "reference", build_document(case))
    zones = range(len(case.flow_max))
    state = {
        f"z{i}": {"temp_c": case.air_start[i], "mass_temp_c": case.mass_start[i]} for i in zones
    }
    building.call("POST", "/measurements", json={"time": START.isoformat(), "zones": state})
    over_horizon = partial(build_series, START, round(60 * case.step_h))
    forecasts = {
        "price_per_kwh": over_horizon(case.price),
        "outdoor_temp_c": over_horizon(case.outdoor),
        "zones": {
            f"z{i}": {
                "extra_gain_kw": over_horizon(case.gain[:, i]),
                "min_flow_kg_s": over_horizon(case.flow_min[:, i]),
                "comfort_min_c": over_horizon(case.comfort_low[:, i]),
                "comfort_max_c": over_horizon(case.comfort_high[:, i]),
            }
            for i in zones
        },
    }
    building.call("POST", "/forecasts?plan=false", json=forecasts)
    return building


def score_cold_plan(http: httpx.Client, case: Case) -> dict[str, float]:
    plan = create_building(http, case).call("POST", "/plans?warm_start=false")
    flow, reheat = (
        np.array([plan["zones"][f"z{i}"][field] for i in range(len(case.flow_max))]).T
        for field in ("flow_kg_s", "reheat_kw")
    )
    return score_plan(case, flow, reheat)
