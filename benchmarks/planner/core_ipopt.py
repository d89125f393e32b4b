"""IPOPT on the core problem."""

import time

import casadi as ca
import numpy as np
import scipy.sparse as sp

from benchmarks.planner.core_case import CP_AIR, Array, Case, score_plan


def solve_ipopt(case: Case) -> tuple[Array, Array, float]:
    """Return IPOPT's flows, reheat and CPU seconds, model building left out."""
    opti, flow, reheat = _build_program(case)
    solution, shape = opti.solve(), flow.shape
    controls = (solution.value(control).reshape(shape).T for control in (flow, reheat))
    return next(controls), next(controls), solution.stats()["t_proc_total"]


def measure_time_to_cost(case: Case, cost: float) -> tuple[float, float, float]:
    """Return IPOPT's final cost, its CPU seconds, and those until an iterate costs at most `cost`.

    Iterates are simulated, and may exceed an air handler's capacity. Recording them is not timed.
    """
    opti, flow, reheat = _build_program(case)
    iterates: list[tuple[Array, Array, float]] = []
    recording_s = 0.0

    def record_iterate(_index: int) -> None:
        nonlocal recording_s
        started_s = time.process_time()
        controls = [opti.debug.value(control).reshape(flow.shape).T for control in (flow, reheat)]
        iterates.append((controls[0], controls[1], started_s - recording_s))
        recording_s += time.process_time() - started_s

    opti.callback(record_iterate)
    stats = opti.solve().stats()
    seconds = stats["t_proc_total"] - stats["t_proc_callback_fun"]
    costs = (score_plan(case, *iterate[:2])["objective"] for iterate in iterates)
    reached = next(
        (it for it, value in zip(iterates, costs, strict=True) if value <= cost), iterates[-1]
    )
    final_cost = score_plan(case, *iterates[-1][:2])["objective"]
    return final_cost, seconds, seconds - (iterates[-1][2] - reached[2])


def _build_program(case: Case) -> tuple[ca.Opti, ca.MX, ca.MX]:
    """Return the program, and its flows and reheat, shaped (zones, steps)."""
    steps, zones = case.gain.shape
    handlers = len(case.handler_flow_max)
    opti = ca.Opti()
    air, mass, flow, reheat, outside = (opti.variable(zones, steps) for _ in range(5))
    total, peak = opti.variable(handlers, steps), opti.variable()

    def repeat_over_steps(per_zone: Array) -> Array:
        return np.repeat(per_zone[:, None], steps, axis=1)

    def compute_rate(state: ca.MX, start: Array) -> ca.MX:
        return (state - ca.horzcat(start, state[:, :-1])) / (3600 * case.step_h)

    def add_bounds(low: Array, value: ca.MX, high: Array) -> None:
        opti.subject_to(opti.bounded(low.ravel("F"), ca.vec(value), high.ravel("F")))

    laplacian = sp.csc_matrix(sp.diags_array(case.walls.sum(axis=1)) - case.walls)
    membership = sp.csc_matrix((np.ones(zones), (case.handler, np.arange(zones))))
    cooling = CP_AIR * flow * (air - case.supply_temp)
    inflow = repeat_over_steps(case.outdoor_conductance) * (np.tile(case.outdoor, (zones, 1)) - air)
    inflow += repeat_over_steps(case.mass_conductance) * (mass - air) - ca.DM(laplacian) @ air
    inflow += case.gain.T + reheat - cooling
    opti.subject_to(
        ca.vec(repeat_over_steps(case.air_capacity) * compute_rate(air, case.air_start) - inflow)
        == 0
    )
    stored = repeat_over_steps(case.mass_capacity) * compute_rate(mass, case.mass_start)
    mass_link = repeat_over_steps(np.where(case.mass_conductance > 0, case.mass_conductance, 1.0))
    opti.subject_to(ca.vec(stored - mass_link * (air - mass)) == 0)
    opti.subject_to(ca.vec(total - ca.DM(membership) @ flow) == 0)
    opti.subject_to(ca.vec(air - outside - case.comfort_high.T) <= 0)
    opti.subject_to(ca.vec(air + outside - case.comfort_low.T) >= 0)
    zero = np.zeros((zones, steps))
    add_bounds(zero, outside, zero + np.inf)
    add_bounds(case.flow_min.T, flow, repeat_over_steps(case.flow_max))
    add_bounds(zero, reheat, repeat_over_steps(case.reheat_max))
    add_bounds(zero[:handlers] - np.inf, total, repeat_over_steps(case.handler_flow_max))

    a, b = case.compute_coil_coefficients()
    power = a * ca.sum1(flow).T + b * ca.sum1(cooling).T + ca.sum1(reheat).T
    power += (total**2).T @ case.fan_coefficient
    if case.demand_charge:
        opti.subject_to(power <= peak)
    else:
        opti.subject_to(peak == 0)
    running = ca.dot(case.price, power) + case.discomfort_price * ca.sum1(ca.vec(outside))
    opti.minimize(case.step_h * running + case.demand_charge * peak)
    opti.set_initial(air, repeat_over_steps(case.air_start))
    opti.set_initial(mass, repeat_over_steps(case.mass_start))
    opti.set_initial(flow, repeat_over_steps(0.3 * case.flow_max))
    opti.solver(
        "ipopt",
        {"expand": True, "detect_simple_bounds": True, "print_time": False, "record_time": True},
        {"print_level": 0, "sb": "yes", "tol": 1e-6, "mu_strategy": "adaptive"},
    )
    return opti, flow, reheat
