"""Fatrop, an interior point method that exploits the stages, on the core problem."""

import casadi as ca
import numpy as np
import scipy.sparse as sp

from benchmarks.planner.core_case import CP_AIR, Array, Case

# With its default barrier and IPOPT's tolerance, it fails on two seasons of three.
OPTIONS = {"print_level": 0, "tol": 1e-5, "mu_init": 0.01}


def solve_fatrop(case: Case) -> tuple[Array, Array, float]:
    """Flows, reheat and seconds, model building left out. It takes no demand charge.

    A stage's state is the air and mass temperature before it. Reheat is what the heat balance
    leaves over, which spares Fatrop a variable and an equality.
    """
    steps, zones = case.gain.shape
    air_rate, to_mass, memory, conductance = case.compute_discrete_network()
    losses = ca.DM(sp.csc_matrix(conductance))
    membership = ca.DM(sp.csc_matrix((np.ones(zones), (case.handler, np.arange(zones)))))
    per_flow, per_cooling = case.compute_coil_coefficients()
    opti, start = ca.Opti(), np.r_[case.air_start, case.mass_start]
    states, controls = [opti.variable(2 * zones)], []
    for _ in range(steps):
        controls.append(opti.variable(3 * zones))
        states.append(opti.variable(2 * zones))
    cost, flows, reheats = 0, [], []
    for t, (state, control) in enumerate(zip(states, controls, strict=False)):
        (before, mass), (air, flow, outside) = (ca.vertsplit(v, zones) for v in (state, control))
        opti.subject_to(states[t + 1] == ca.vertcat(air, memory * mass + (1 - memory) * air))
        if t == 0:
            opti.subject_to(state == start)
        cooling, total = CP_AIR * flow * (air - case.supply_temp), membership @ flow
        free = case.gain[t] + case.outdoor_conductance * case.outdoor[t]
        reheat = losses @ air - air_rate * before - to_mass * mass - free + cooling
        opti.subject_to(opti.bounded(case.flow_min[t], flow, case.flow_max))
        opti.subject_to(opti.bounded(0, reheat, case.reheat_max))
        opti.subject_to(total <= case.handler_flow_max)
        opti.subject_to(air - outside <= case.comfort_high[t])
        opti.subject_to(air + outside >= case.comfort_low[t])
        opti.subject_to(outside >= 0)
        power = ca.sum1(per_flow[t] * flow + per_cooling[t] * cooling + reheat)
        power += ca.dot(case.fan_coefficient, total**2)
        cost += case.step_h * (case.price[t] * power + case.discomfort_price * ca.sum1(outside))
        opti.set_initial(control, np.r_[case.air_start, 0.3 * case.flow_max, np.zeros(zones)])
        opti.set_initial(state, start)
        flows.append(flow)
        reheats.append(reheat)
    opti.minimize(cost)
    plugin = {"expand": True, "structure_detection": "auto", "print_time": False}
    opti.solver("fatrop", plugin | {"record_time": True}, OPTIONS)
    solution = opti.solve()
    flow_kg_s, reheat_kw = (solution.value(ca.horzcat(*series)).T for series in (flows, reheats))
    return flow_kg_s, reheat_kw, solution.stats()["t_proc_total"]
