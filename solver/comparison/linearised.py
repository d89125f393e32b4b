"""The planning problem made convex: heat balance and power to first order about one schedule.

Series are flattened with time as the fastest index. Supply temperatures and outdoor shares stay
as in that schedule. Fan power stays quadratic in the cost, and is linear in the peak.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from solver.planning import Schedule
from solver.planning.model import UNLIMITED_DISCHARGE_C, Model
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP
from solver.planning.problem import Array

_MASS_WEIGHT = 30.0  # Its balance lies within one block, so it can be stiff at no cost.
_SLACK_WEIGHT = 0.3  # A limit that is seldom active should slow the iteration little.


@dataclass(frozen=True)
class Affine:
    """A sparse matrix for each named variable, and a constant."""

    terms: dict[str, Any]
    constant: Array

    @classmethod
    def from_variable(cls, name: str, size: int) -> Affine:
        return cls({name: sparse.eye_array(size, format="csr")}, np.zeros(size))

    def __add__(self, other: Affine | Array) -> Affine:
        if not isinstance(other, Affine):
            return Affine(self.terms, self.constant + np.ravel(other))
        terms = self.terms | other.terms
        for name in self.terms.keys() & other.terms.keys():
            terms[name] = self.terms[name] + other.terms[name]
        return Affine(terms, self.constant + other.constant)

    def __sub__(self, other: Affine | Array) -> Affine:
        return self + other * -1.0

    def __mul__(self, factors: ArrayLike) -> Affine:
        diagonal = np.broadcast_to(np.ravel(factors).astype(float), self.constant.shape)
        return self.apply_matrix(sparse.diags_array(diagonal, format="csr"))

    def apply_matrix(self, matrix: Any) -> Affine:
        terms = {name: matrix @ term for name, term in self.terms.items()}
        return Affine(terms, matrix @ self.constant)


@dataclass(frozen=True)
class Limit:
    """`price` is paid for each unit beyond the bounds. `weight` is a hint for scaling."""

    value: Affine
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf
    price: ArrayLike = np.inf
    weight: float = 1.0


@dataclass(frozen=True)
class Program:
    """Minimise cost + |roots|^2 within the limits."""

    sizes: dict[str, int]
    limits: list[Limit]
    cost: Affine
    roots: Affine


def linearise_model(model: Model, reference: Schedule) -> Program:
    boxes, plant, prices = model.boxes, model.plant, model.prices
    (zones, steps), handlers = reference.temp_c.shape, len(plant.max_flow_kg_s)
    sizes = dict.fromkeys(("temp", "mass", "flow", "reheat"), zones * steps)
    sizes |= {"preheat": handlers * steps, "peak": len(prices.free_peak_kw)}
    temp, mass, flow, reheat, preheat, peak = (Affine.from_variable(*s) for s in sizes.items())

    def repeat_over_steps(values: ArrayLike) -> Array:
        return np.repeat(np.asarray(values, float), steps)

    handler = np.empty(zones, int)
    handler[plant.member] = np.repeat(np.arange(handlers), np.diff(plant.first_member))
    serves = sparse.csr_array((np.ones(zones), (handler, np.arange(zones))), (handlers, zones))
    by_handler = sparse.kron(serves, sparse.eye_array(steps), format="csr")
    supply_c = reference.supply_temp_c[handler]
    cooling = flow * (CP * (reference.temp_c - supply_c))
    cooling += (temp - reference.temp_c) * (CP * reference.flow_kg_s)
    total = flow.apply_matrix(by_handler)
    plant_kw, preheat_need = _build_handler_power(
        model, reference, total, cooling.apply_matrix(by_handler)
    )

    electric = _sum_by_step(
        plant_kw + preheat * repeat_over_steps(plant.electric_per_preheat), steps
    )
    electric += _sum_by_step(reheat * repeat_over_steps(boxes.electric_per_reheat), steps)
    gas = _sum_by_step(preheat * repeat_over_steps(plant.gas_per_preheat), steps)
    gas += _sum_by_step(reheat * repeat_over_steps(boxes.gas_per_reheat), steps)
    hourly = _sum_by_step(electric * prices.electric_per_kwh + gas * prices.gas_per_kwh, 1)
    square_price = prices.step_h * np.outer(plant.fan_square, prices.electric_per_kwh)

    slope = plant.fan_square[:, None] * reference.handler_flow_kg_s
    fan_kw = _sum_by_step(total * (2 * slope) - slope * reference.handler_flow_kg_s, steps)
    site_kw = (electric + fan_kw) * prices.peak_weight + prices.other_load_kw
    charge, charged_step = np.nonzero(prices.applies * prices.demand_per_kw[:, None])
    charged_kw = site_kw.apply_matrix(sparse.eye_array(steps, format="csr")[charged_step])
    added_kw = peak.apply_matrix(sparse.eye_array(sizes["peak"], format="csr")[charge])

    coil_lift_k = boxes.max_discharge_temp_c[:, None] - supply_c
    needs_air = coil_lift_k < UNLIMITED_DISCHARGE_C / 2
    uncarried_kw = (reheat - flow * (CP * coil_lift_k)) * needs_air
    air_balance, mass_balance = _build_heat_balances(model, temp, mass, reheat - cooling)
    discomfort_price = prices.step_h * repeat_over_steps(boxes.discomfort_price_per_kh)
    limits = [
        Limit(air_balance, 0.0, 0.0),
        Limit(mass_balance, 0.0, 0.0, weight=_MASS_WEIGHT),
        Limit(temp, boxes.comfort_min_c, boxes.comfort_max_c, discomfort_price, _SLACK_WEIGHT),
        Limit(flow, boxes.min_flow_kg_s, repeat_over_steps(boxes.max_flow_kg_s)),
        Limit(reheat, 0.0, repeat_over_steps(boxes.reheat_max_kw)),
        Limit(uncarried_kw, upper=0.0, weight=_SLACK_WEIGHT),
        Limit(total, upper=repeat_over_steps(plant.max_flow_kg_s), weight=_SLACK_WEIGHT),
        Limit(preheat, lower=0.0),
        Limit(peak, lower=0.0),
    ]
    if plant.electric_per_preheat.any() or plant.gas_per_preheat.any():
        limits.append(Limit(preheat - preheat_need, lower=0.0))
    if len(charge):
        limits.append(Limit(charged_kw - added_kw, upper=prices.free_peak_kw[charge]))
    cost = hourly * prices.step_h + _sum_by_step(peak * prices.demand_per_kw, 1)
    return Program(sizes, limits, cost, total * np.sqrt(square_price))


def _sum_by_step(values: Affine, steps: int) -> Affine:
    """The sum over zones or handlers at each step; with one step, the sum of all."""
    parts = np.ones((1, len(values.constant) // steps))
    return values.apply_matrix(sparse.kron(parts, sparse.eye_array(steps), format="csr"))


def _build_heat_balances(
    model: Model, temp: Affine, mass: Affine, added_kw: Affine
) -> tuple[Affine, Affine]:
    """Return the residuals of the air's heat balance (kW) and of the mass's (K)."""
    network = model.network
    zones, steps = network.free_heat_kw.shape
    delay = sparse.kron(sparse.eye_array(zones), sparse.eye_array(steps, k=-1), format="csr")
    first = np.arange(steps) == 0
    temp_before = temp.apply_matrix(delay) + np.outer(network.start_temp_c, first)
    mass_before = mass.apply_matrix(delay) + np.outer(network.start_mass_temp_c, first)
    walls = sparse.csr_array((network.wall, network.neighbour, network.first_wall), (zones, zones))
    own, air_rate, to_mass, memory = (
        np.repeat(coefficients, steps)
        for coefficients in (
            network.own_total,
            network.air_rate,
            network.to_mass,
            network.mass_memory,
        )
    )
    gained_kw = temp_before * air_rate + mass_before * to_mass + added_kw + network.free_heat_kw
    gained_kw += temp.apply_matrix(sparse.kron(walls, sparse.eye_array(steps), format="csr"))
    mass_c = mass_before * memory + temp * (1 - memory) + network.mass_rise_k
    return temp * own - gained_kw, mass - mass_c


def _build_handler_power(
    model: Model, reference: Schedule, flow: Affine, cooling_kw: Affine
) -> tuple[Affine, Affine]:
    """Electricity for the coil and the fan's linear part, and the heat that preheat must add."""
    plant = model.plant
    fixed_kg_s = reference.intake_kg_s
    ratio = reference.handler_flow_kg_s / np.where(fixed_kg_s > 0, fixed_kg_s, 1.0)
    share = np.where(fixed_kg_s > 0, (1 + ratio**8) ** -0.125, plant.outdoor_fraction[:, None])
    returned = plant.recirculating * (1 - share)
    outdoor_k = plant.outdoor_temp_c - reference.supply_temp_c
    coil_kw = flow * ((1 - returned) * CP * np.maximum(outdoor_k, 0)) + cooling_kw * returned
    fan_kw = flow * np.broadcast_to(plant.fan_linear[:, None], share.shape)
    need_kw = flow * (-share * CP * outdoor_k) - cooling_kw * (1 - share)
    return coil_kw * plant.electric_per_cooling + fan_kw, need_kw
