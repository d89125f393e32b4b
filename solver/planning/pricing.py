"""The power, discomfort and costs of a trajectory."""

from typing import NamedTuple

import numpy as np

from solver.compiled import kernel, larger, smaller, stage, step
from solver.planning.air_handler import (
    OperatingPoint,
    compute_coil_load_kw,
    compute_handler_power_kw,
    compute_outdoor_fraction,
    get_handler_zones,
)
from solver.planning.blocks import Block, unpack_block
from solver.planning.capacity import compute_overload_kw
from solver.planning.derivation import BuiltModel
from solver.planning.drift import compute_drift_excess_k
from solver.planning.model import Model, Prices
from solver.planning.peak import compute_demand_cost
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP
from solver.planning.problem import Array
from solver.planning.result import Schedule
from solver.planning.ventilation import compute_flow_ratio, compute_intake_kg_s, get_min_flow_kg_s


class Trajectory(NamedTuple):
    supply_temp_c: Array  # (handlers, steps)
    flow_kg_s: Array  # the rest: (zones, steps)
    reheat_kw: Array
    temp_c: Array
    mass_temp_c: Array


class Meters(NamedTuple):
    """The series that `compute_costs` fills in."""

    min_flow_kg_s: Array  # (zones, steps)
    intake_kg_s: Array  # these two: (handlers, steps)
    handler_flow_kg_s: Array
    cooling_kw: Array  # the rest: (steps,)
    work: Array
    electric_kw: Array
    gas_kw: Array


class Costs(NamedTuple):
    """Totals over the horizon, named as in `Schedule`."""

    energy_cost: float
    demand_cost: float
    over_cap_cost: float
    discomfort_cost: float
    drift_cost: float
    overload_cost: float
    discomfort_kh: float
    peak_kw: float

    @property
    def objective(self) -> float:
        return sum(self[:6])


def allocate_meters(model: BuiltModel) -> Meters:
    slots, get_view = model.layout.slots, model.billing.get_view
    shape = slots.plant.supply_min_c.shape
    return Meters(
        get_view(slots.boxes.min_flow_kg_s).copy(),
        get_view(slots.plant.intake_min_kg_s).copy(),
        np.empty(shape),
        *[np.empty(shape[1]) for _ in range(4)],
    )


def build_schedule(model: BuiltModel, trajectory: Trajectory, meters: Meters) -> Schedule:
    """Return `trajectory` with its costs at the tariff's prices, and the peak as metered."""
    costs = compute_costs(model.billing, trajectory, meters, False, True)
    return Schedule(
        **trajectory._asdict(),
        **Costs(*costs)._asdict(),
        min_flow_kg_s=meters.min_flow_kg_s,
        handler_flow_kg_s=meters.handler_flow_kg_s,
        intake_kg_s=meters.intake_kg_s,
        electric_kw=meters.electric_kw,
        gas_kw=meters.gas_kw,
    )


@step
def _compute_charges(
    prices: Prices, electric_kw: Array, gas_kw: Array, site_kw: Array
) -> tuple[float, float, float]:
    """The cost of energy, of what each peak adds to its free peak, and of the cap."""
    energy = demand = over_kw = 0.0
    for t in range(len(electric_kw)):
        energy += prices.electric_per_kwh[t] * electric_kw[t] + prices.gas_per_kwh[t] * gas_kw[t]
        over_kw += larger(site_kw[t] - prices.cap_kw[t], 0.0)
    for charge in range(len(prices.demand_per_kw)):
        peak_kw = prices.free_peak_kw[charge]
        for t in range(len(electric_kw)):
            if prices.applies[charge, t]:
                peak_kw = larger(peak_kw, site_kw[t])
        demand += compute_demand_cost(prices, charge, peak_kw - prices.free_peak_kw[charge])
    over_cap = prices.over_cap_per_kwh * over_kw
    return prices.step_h * energy, demand, prices.step_h * over_cap


@stage
def _set_ventilation(
    model: Model, flow_kg_s: Array, supply_temp_c: Array, handler: int, meters: Meters
) -> None:
    """Set the least intake that `flow_kg_s` needs, and the minimum airflows at that intake."""
    ventilation, zones = model.ventilation, get_handler_zones(model.plant, handler)
    critical_share = ratio = meters.work
    for t in range(len(ratio)):
        critical_share[t] = 0.0
    for zone in zones:
        for t in range(len(ratio)):
            share = ventilation.required_kg_s[zone, t] / flow_kg_s[zone, t]
            critical_share[t] = larger(share, critical_share[t])  # ignores 0 / 0
    for t in range(len(ratio)):
        cell, flow = (handler, t), meters.handler_flow_kg_s[handler, t]
        intake = meters.intake_kg_s[cell] = compute_intake_kg_s(
            model, cell, flow, critical_share[t]
        )
        point = OperatingPoint(flow, meters.cooling_kw[t], supply_temp_c[cell], intake)
        ratio[t] = compute_flow_ratio(model, cell, point, intake)
    for zone in zones:
        for t in range(len(ratio)):
            min_flow = smaller(
                get_min_flow_kg_s(ventilation, zone, t, ratio[t]), flow_kg_s[zone, t]
            )
            meters.min_flow_kg_s[zone, t] = larger(model.boxes.min_flow_kg_s[zone, t], min_flow)


@kernel
def compute_costs(
    block: Block[Model], trajectory: Trajectory, meters: Meters, weighs_peak: bool, has_drift: bool
) -> tuple[float, ...]:
    """Fill in `meters`, and return the fields of `Costs`.

    With `weighs_peak`, charges on site power apply the `peak_weight`. Unless `has_drift`, the drift
    cost is 0.
    """
    model = unpack_block(block)
    plant, boxes, prices = model.plant, model.boxes, model.prices
    supply_temp_c = trajectory.supply_temp_c
    handlers, steps = supply_temp_c.shape
    discomfort_kh = discomfort_cost = drift_cost = overload_kw = 0.0
    for t in range(steps):
        meters.electric_kw[t] = meters.gas_kw[t] = 0.0
    for handler in range(handlers):
        for t in range(steps):
            meters.cooling_kw[t] = meters.handler_flow_kg_s[handler, t] = 0.0
        for zone in get_handler_zones(plant, handler):
            for t in range(steps):
                flow, temp_c = trajectory.flow_kg_s[zone, t], trajectory.temp_c[zone, t]
                meters.handler_flow_kg_s[handler, t] += flow
                meters.cooling_kw[t] += CP * flow * (temp_c - supply_temp_c[handler, t])
                meters.electric_kw[t] += (
                    boxes.electric_per_reheat[zone] * trajectory.reheat_kw[zone, t]
                )
                meters.gas_kw[t] += boxes.gas_per_reheat[zone] * trajectory.reheat_kw[zone, t]
            outside_k = 0.0
            for t in range(steps):
                outside_k += larger(trajectory.temp_c[zone, t] - boxes.comfort_max_c[zone, t], 0.0)
                outside_k += larger(boxes.comfort_min_c[zone, t] - trajectory.temp_c[zone, t], 0.0)
            discomfort_kh += prices.step_h * outside_k
            discomfort_cost += prices.step_h * outside_k * boxes.discomfort_price_per_kh[zone]
            if has_drift and len(model.drift.limits_k):
                excess_k = compute_drift_excess_k(
                    model.drift, boxes, trajectory.temp_c[zone], zone, meters.work
                )
                drift_cost += prices.step_h * excess_k * boxes.discomfort_price_per_kh[zone]
        if len(model.ventilation.required_kg_s):
            _set_ventilation(model, trajectory.flow_kg_s, supply_temp_c, handler, meters)
        for t in range(steps):
            cell, flow = (handler, t), meters.handler_flow_kg_s[handler, t]
            point = OperatingPoint(
                flow, meters.cooling_kw[t], supply_temp_c[cell], meters.intake_kg_s[cell]
            )
            share, _ = compute_outdoor_fraction(plant, handler, point)
            electric_kw, gas_kw = compute_handler_power_kw(plant, cell, point, share)
            meters.electric_kw[t] += electric_kw
            meters.gas_kw[t] += gas_kw
            meters.work[t] = compute_coil_load_kw(plant, cell, point, share)
        for t in range(model.capacities.cooling_kw.shape[1]):
            overload_kw += compute_overload_kw(
                meters.work[t], model.capacities.cooling_kw[handler, t]
            )
    for t in range(len(model.capacities.gas_kw)):
        overload_kw += compute_overload_kw(meters.gas_kw[t], model.capacities.gas_kw[t])
    overload_cost = prices.step_h * model.capacities.overload_per_kwh * overload_kw
    peak_kw = -np.inf
    for t in range(steps):
        peak_kw = larger(peak_kw, meters.electric_kw[t] + prices.other_load_kw[t])
        weight = prices.peak_weight[t] if weighs_peak else 1.0
        meters.work[t] = weight * meters.electric_kw[t] + prices.other_load_kw[t]
    energy, demand, over_cap = _compute_charges(
        prices, meters.electric_kw, meters.gas_kw, meters.work
    )
    costs = energy, demand, over_cap, discomfort_cost, drift_cost, overload_cost
    return costs + (discomfort_kh, peak_kw)  # noqa: RUF005  (numba types no starred tuple)
