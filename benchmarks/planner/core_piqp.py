"""Sequential quadratic programming on PIQP, on the core problem."""

import time
from typing import Any

import numpy as np
import piqp
import scipy.sparse as sp

from benchmarks.planner.core_case import CP_AIR, Array, Case

MAX_PROGRAMS = 30
TOLERANCE_K = 0.01
PROXIMAL_WEIGHT = 0.05  # with 0.01 or less, the iterates oscillate on summer days
SOLVER_TOLERANCE = 1e-5


def solve_piqp(case: Case) -> tuple[Array, Array, float]:
    """Return flows, reheat and PIQP's own CPU seconds. It takes no demand charge.

    The unknowns are air, mass, flow, reheat and discomfort, each shaped (steps, zones). Each
    program linearises flow * temperature about the last solution.
    """
    ones = np.ones(case.gain.shape)
    starts = case.air_start, case.mass_start, 0.3 * case.flow_max, 0, 0
    lows, highs = (
        (-np.inf, -np.inf, case.flow_min, 0, 0),
        (np.inf, np.inf, case.flow_max, case.reheat_max, np.inf),
    )
    point, low, high = (
        np.array([value * ones for value in values]) for values in (starts, lows, highs)
    )
    seconds = 0.0
    for _ in range(MAX_PROGRAMS):
        data = *_build_objective(case, point), *_build_constraints(case, point)
        program = piqp.SparseSolver()
        program.settings.eps_abs = program.settings.eps_duality_gap_abs = SOLVER_TOLERANCE
        started_s = time.process_time()
        program.setup(*data, low.ravel(), high.ravel())
        program.solve()
        seconds += time.process_time() - started_s
        before, point = point, np.array(program.result.x).reshape(point.shape)
        if np.abs(point[0] - before[0]).max() < TOLERANCE_K:
            break
    flow, reheat = np.clip(point, low, high)[2:4]
    return flow, reheat, seconds


def _build_membership(case: Case) -> Any:
    steps, zones = case.gain.shape
    return sp.kron(sp.eye(steps), sp.csr_matrix((np.ones(zones), (case.handler, range(zones)))))


def _build_objective(case: Case, point: Array) -> tuple[Any, Array]:
    air, _, flow, _, _ = point
    per_flow, per_cooling = (
        coefficients[:, None] for coefficients in case.compute_coil_coefficients()
    )
    price, ones = case.price[:, None], np.ones(air.shape)
    slopes = [
        price * per_cooling * CP_AIR * flow,
        0 * ones,
        price * (per_flow + per_cooling * CP_AIR * (air - case.supply_temp)),
        price * ones,
        case.discomfort_price * ones,
    ]
    fan = (
        _build_membership(case).T
        @ sp.diags(2 * (price * case.fan_coefficient).ravel())
        @ _build_membership(case)
    )
    flat = sp.csr_matrix((2 * air.size, 2 * air.size))
    curvature = sp.block_diag([flat, fan, flat]) + PROXIMAL_WEIGHT * sp.eye(point.size)
    return sp.triu(curvature, format="csc"), (np.array(slopes) - PROXIMAL_WEIGHT * point).ravel()


def _build_constraints(case: Case, point: Array) -> tuple[Any, Array, Any, Array, Array]:
    """Return A and b of A x = b, and G, low and high of low <= G x <= high."""
    air, _, flow, _, _ = point
    air_rate, to_mass, memory, conductance = case.compute_discrete_network()
    identity, delay, one = sp.eye(len(air)), sp.eye(len(air), k=-1), sp.eye(air.size)
    by_air = sp.kron(identity, conductance) - sp.kron(delay, sp.diags(air_rate))
    by_air += sp.diags(CP_AIR * flow.ravel())
    by_flow = sp.diags(CP_AIR * (air - case.supply_temp).ravel())
    heat = case.gain + np.outer(case.outdoor, case.outdoor_conductance) + CP_AIR * flow * air
    heat[0] += air_rate * case.air_start + to_mass * case.mass_start
    mass_rhs = np.zeros(air.shape)
    mass_rhs[0] = memory * case.mass_start
    mass_balance = [
        -sp.kron(identity, sp.diags(1 - memory)),
        one - sp.kron(delay, sp.diags(memory)),
    ]
    zero, capacity = np.zeros(air.shape), np.tile(case.handler_flow_max, len(air))
    rows = [
        ([by_air, -sp.kron(delay, sp.diags(to_mass)), by_flow, -one, None], heat, heat),
        ([*mass_balance, None, None, None], mass_rhs, mass_rhs),
        ([one, None, None, None, -one], zero - np.inf, case.comfort_high),
        ([one, None, None, None, one], case.comfort_low, zero + np.inf),
        ([None, None, _build_membership(case), None, None], capacity - np.inf, capacity),
    ]
    blocks, lows, highs = zip(*rows, strict=True)
    low, high = (np.concatenate([bound.ravel() for bound in side]) for side in (lows, highs))
    matrix, count = sp.csc_matrix(sp.bmat(blocks)), 2 * air.size  # The balances are equalities.
    return matrix[:count], low[:count], matrix[count:], low[count:], high[count:]
