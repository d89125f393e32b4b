"""The whole plant's problem as a nonlinear program in CasADi, for IPOPT and other peers."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from benchmarks.planner.core_case import CP_AIR, Array
from benchmarks.planner.plant_case import (
    Controls,
    MovePrice,
    PlantCase,
    PracticalTerms,
    compute_handler_loads,
)

IPOPT_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-6, "mu_strategy": "adaptive"}


class Program:
    """Variables are (steps, zones) or (steps, handlers)."""

    def __init__(self, case: PlantCase) -> None:
        self.case, self.opti = case, ca.Opti()
        core, terms = case.core, case.practical
        has_air = terms.running @ case.serves.T if terms else 1.0
        may_heat = 1.0 if case.discharge_limit is None else has_air
        max_flow = has_air * core.flow_max
        self.flow = self._add_variable(core.flow_min, max_flow, 0.3 * max_flow)
        self.reheat = self._add_variable(0 * core.gain, may_heat * core.reheat_max, 0)
        self.supply = self._add_variable(case.supply_low, case.supply_high, case.supply_low)
        self.air = self._add_variable(core.gain - np.inf, np.inf, core.air_start)
        self.at_zone = self.supply @ _to_casadi_sparse(case.serves.T)
        self.cooling = CP_AIR * self.flow * (self.air - self.at_zone)
        self._add_heat_balance()
        if case.discharge_limit is not None:
            carried = CP_AIR * self.flow * (case.discharge_limit - self.at_zone)
            self.opti.subject_to(ca.vec(self.reheat - carried) <= 0)
        if (limit_k := case.supply_max_change) is not None:
            change = ca.vec(self.supply[1:, :] - self.supply[:-1, :])
            self.opti.subject_to(self.opti.bounded(-limit_k, change, limit_k))
        cost = self._build_bill() + (self._add_practical_terms(terms) if terms else 0)
        # In units of the discomfort price, so that no currency troubles the solver.
        self.opti.minimize(5 * (cost / core.discomfort_price + self._build_discomfort_kh()))

    def solve(self, start: Controls | None = None) -> tuple[Controls, float]:
        """IPOPT's controls and its CPU seconds, model building left out."""
        options = IPOPT_OPTIONS
        if start is not None:  # A large barrier parameter would move it away from `start`.
            options = options | {"mu_strategy": "monotone", "mu_init": 1e-6, "bound_push": 1e-8}
            for variable, values in zip((self.flow, self.reheat, self.supply), start, strict=True):
                self.opti.set_initial(variable, values)
        plugin = {"expand": True, "detect_simple_bounds": True}
        plugin |= {"print_time": False, "record_time": True}
        self.opti.solver("ipopt", plugin, options)
        solution = self.opti.solve()
        values = (solution.value(v).reshape(v.shape) for v in (self.flow, self.reheat, self.supply))
        return Controls(*values), solution.stats()["t_proc_total"]

    def _add_variable(self, low: Array, high: Array | float, start: Array | float) -> Any:
        variable = self.opti.variable(*low.shape)
        highs = np.broadcast_to(high, low.shape)
        self.opti.subject_to(self.opti.bounded(low.ravel("F"), ca.vec(variable), highs.ravel("F")))
        self.opti.set_initial(variable, np.broadcast_to(start, low.shape).copy())
        return variable

    def _add_positive_part(self, value: Any) -> Any:
        """max(value, 0), where the objective rises with it."""
        part = self._add_variable(np.zeros(value.shape), np.inf, 0)
        self.opti.subject_to(ca.vec(value - part) <= 0)
        return part

    def _add_heat_balance(self) -> None:
        core, air = self.case.core, self.air
        mass = self._add_variable(core.gain - np.inf, np.inf, core.mass_start)

        def compute_storage_kw(state: Any, start: Array, capacity: Array) -> Any:
            rise = state - ca.vertcat(start[None, :], state[:-1, :])
            return rise @ ca.diag(capacity / (3600 * core.step_h))

        losses = sp.diags_array(core.walls.sum(axis=1) + core.outdoor_conductance) - core.walls
        inflow = (mass - air) @ ca.diag(core.mass_conductance) - air @ _to_casadi_sparse(losses)
        inflow += np.outer(core.outdoor, core.outdoor_conductance) + core.gain
        inflow += self.reheat - self.cooling
        self.opti.subject_to(
            ca.vec(compute_storage_kw(air, core.air_start, core.air_capacity) - inflow) == 0
        )
        link = np.where(core.mass_conductance > 0, core.mass_conductance, 1.0)
        mass_inflow = (air - mass) @ ca.diag(link) + self.case.mass_gain
        self.opti.subject_to(
            ca.vec(compute_storage_kw(mass, core.mass_start, core.mass_capacity) - mass_inflow) == 0
        )

    def _add_practical_terms(self, terms: PracticalTerms) -> Any:
        """Return the cost of fans and of moves."""
        moves = self._build_move_cost(self.flow, terms.flow_moves)
        return terms.fan_cost + moves + self._build_move_cost(self.supply, terms.supply_moves)

    def _build_move_cost(self, values: Any, price: MovePrice) -> Any:
        """Return the Huber cost of moves, as the minimum over q of q^2 / 2 + small |move - q|."""
        move = values[1:, :] - values[:-1, :]
        quadratic_part = self._add_variable(np.full(move.shape, -np.inf), np.inf, 0)
        linear_part = self._add_positive_part(move - quadratic_part)
        self.opti.subject_to(ca.vec(quadratic_part - move - linear_part) <= 0)
        return ca.sum1(
            quadratic_part**2 @ (price.weight / 2) + linear_part @ (price.weight * price.small)
        )

    def _build_discomfort_kh(self) -> Any:
        core = self.case.core
        low_c, high_c = core.comfort_low, core.comfort_high
        if self.case.drift is not None:
            low_c = high_c = self._add_variable(low_c, high_c, (low_c + high_c) / 2)
            matrix, lowest, highest = self.case.drift.build_constraints(core)
            change = _to_casadi_sparse(matrix) @ ca.vec(low_c)
            self.opti.subject_to(self.opti.bounded(lowest, change, highest))
        outside = self._add_positive_part(self.air - high_c)
        self.opti.subject_to(ca.vec(self.air + outside - low_c) >= 0)
        return core.step_h * ca.sum1(ca.vec(outside))

    def _add_ventilation(self, required: Array, total: Any, cooling: Any) -> Any:
        """Add required <= Z flow, Z <= 1 + V / M - V / outdoor air, and return the intake.

        Outdoor air is the greater of the intake and the economizer's. A weight selects one.
        """
        case, ones = self.case, np.ones(total.shape)
        uncorrected, lowest = required @ case.serves, case.outdoor_air * ones
        highest = lowest if case.intake_max is None else case.intake_max * ones
        intake = self._add_variable(lowest, np.where(uncorrected > 0, highest, lowest), lowest)
        critical = self._add_variable(0 * ones, 1.0, 0.5)
        shortfall = required - self.flow * (critical @ _to_casadi_sparse(case.serves.T))
        self.opti.subject_to(ca.vec(shortfall)[np.flatnonzero(required.T).tolist()] <= 0)
        economizing = np.where((case.core.outdoor < 20)[:, None] & (uncorrected > 0), 1.0, 0.0)
        economizing *= case.economizer_ventilates
        weight = self._add_variable(0 * ones, economizing, 0.5 * economizing)
        lift_k = self._add_variable(0 * ones, np.abs(case.supply_high - case.coil_outdoor) + 1, 1)
        self.opti.subject_to(ca.vec(self.supply - case.coil_outdoor * ones - lift_k) <= 0)
        deficit = (1 - weight) * (1 / intake - 1 / total) + weight * CP_AIR * lift_k / cooling
        excess = ca.vec(critical + uncorrected * deficit - 1)
        self.opti.subject_to(excess[np.flatnonzero(uncorrected.T).tolist()] <= 0)
        return intake

    def _build_bill(self) -> Any:
        case, core, serves = self.case, self.case.core, _to_casadi_sparse(self.case.serves)
        capacity = core.handler_flow_max
        lowest = case.supply_low - np.inf
        if case.required_air is not None:  # Ventilation divides by both sums.
            lowest[case.required_air @ case.serves > 0] = 1e-3
        total = self._add_variable(lowest, capacity, 0.4 * capacity)
        cooling = self._add_variable(lowest, np.inf, 4 * capacity)
        self.opti.subject_to(ca.vec(total - self.flow @ serves) == 0)
        self.opti.subject_to(ca.vec(cooling - self.cooling @ serves) == 0)
        intake = case.outdoor_air
        if case.required_air is not None:
            intake = self._add_ventilation(case.required_air, total, cooling)
        returned, preheat, fan = compute_handler_loads(case, total, cooling, self.supply, intake)
        outdoor = case.coil_outdoor + 0 * case.supply_low
        lift: Any = np.maximum(outdoor - case.supply_low, 0)
        if (case.supply_low < case.supply_high).any():
            lift = self._add_positive_part(outdoor - self.supply)
        coil = (1 - returned) * CP_AIR * total * lift + returned * cooling
        heat = ca.sum2(self.reheat), 0
        if any(case.preheat_fuel):
            heat = heat[0], ca.sum2(self._add_positive_part(preheat))
        electric, gas = (
            for_reheat * heat[0] + for_preheat * heat[1]
            for for_reheat, for_preheat in zip(case.reheat_fuel, case.preheat_fuel, strict=True)
        )
        electric += ca.sum2(coil) / case.cop + ca.sum2(fan)
        if case.max_cooling is not None:
            self.opti.subject_to(ca.vec(coil @ ca.diag(1 / case.max_cooling)) <= 1)
        if case.max_gas is not None:
            self.opti.subject_to(gas <= case.max_gas)
        self.site_kw = electric + case.other_load
        bill = core.step_h * (ca.dot(core.price, electric) + case.gas_price * ca.sum1(gas))
        for per_kw, applies, peak_so_far in case.all_charges:
            added = self._add_variable(np.zeros((1, 1)), np.inf, 0)
            charged_kw = self.site_kw[np.flatnonzero(applies).tolist()]
            self.opti.subject_to(charged_kw - added <= peak_so_far)
            bill += per_kw * added
        return bill


def _to_casadi_sparse(matrix: Any) -> Any:
    return ca.DM(sp.csc_matrix(matrix))
