"""Convert benchmark cases to the planner's problems, and its solutions to controls."""

import numpy as np
import scipy.sparse as sp

from benchmarks.planner.plant_case import Controls, PlantCase
from solver import planning


def to_problem(case: PlantCase) -> planning.Problem:
    core, walls = case.core, sp.triu(case.core.walls).tocoo()
    intake_range = [
        None if case.intake_max is None or limit is None else (limit * case.damper_open).T
        for limit in (case.outdoor_air, case.intake_max)
    ]
    return planning.Problem(
        step_h=core.step_h,
        outdoor_temp_c=core.outdoor,
        latent_kj_kg=case.latent,
        max_gas_kw=case.max_gas,
        economizer_ventilates=case.economizer_ventilates,
        drift_limits_k=case.drift.limits_k if case.drift else (),
        zones=planning.Zones(
            handler=core.handler,
            air_capacity_kj_k=core.air_capacity,
            mass_capacity_kj_k=core.mass_capacity,
            outdoor_conductance_kw_k=core.outdoor_conductance,
            mass_conductance_kw_k=core.mass_conductance,
            max_flow_kg_s=core.flow_max,
            reheat_max_kw=core.reheat_max,
            max_discharge_temp_c=case.discharge_limit or np.inf,
            electric_per_reheat=case.reheat_fuel[0],
            gas_per_reheat=case.reheat_fuel[1],
            discomfort_price_per_kh=core.discomfort_price,
            start_temp_c=core.air_start,
            start_mass_temp_c=core.mass_start,
        ),
        walls=planning.Walls(
            first_zone=walls.row, second_zone=walls.col, conductance_kw_k=walls.data
        ),
        handlers=planning.Handlers(
            max_flow_kg_s=core.handler_flow_max,
            fan_kw_at_max_flow=core.fan_coefficient * core.handler_flow_max**2,
            return_air_fraction=core.return_fraction,
            min_outdoor_air_kg_s=0.0 if case.outdoor_air is None else case.outdoor_air,
            electric_per_preheat=case.preheat_fuel[0],
            gas_per_preheat=case.preheat_fuel[1],
        ),
        zone_series=planning.ZoneSeries(
            gain_kw=core.gain.T,
            mass_gain_kw=case.mass_gain.T,
            min_flow_kg_s=core.flow_min.T,
            comfort_min_c=core.comfort_low.T,
            comfort_max_c=core.comfort_high.T,
            outdoor_air_kg_s=None if case.required_air is None else case.required_air.T,
            drift_limited=case.drift.limited.T if case.drift else None,
        ),
        handler_series=planning.HandlerSeries(
            supply_min_c=case.supply_low.T,
            supply_max_c=case.supply_high.T,
            cooling_cop=case.cop,
            economizing=core.outdoor < 20,
            ventilating=None if case.ventilating is None else case.ventilating.T,
            intake_min_kg_s=intake_range[0],
            intake_max_kg_s=intake_range[1],
            max_cooling_kw=None if case.max_cooling is None else case.max_cooling[:, None],
            supply_max_change_k=case.supply_max_change,
        ),
        tariff=planning.Tariff(
            price_per_kwh=core.price,
            gas_price_per_kwh=case.gas_price,
            demand_charge_per_kw=core.demand_charge,
            other_load_kw=case.other_load,
            free_peak_kw=case.peak_so_far,
            demand_charges=[
                planning.DemandCharge(per_kw=per_kw, applies=applies, free_peak_kw=peak_so_far)
                for per_kw, applies, peak_so_far in case.charges
            ],
        ),
    )


def extract_controls(solution: planning.Solution) -> Controls:
    schedule = solution.schedule
    return Controls(schedule.flow_kg_s.T, schedule.reheat_kw.T, schedule.supply_temp_c.T)
