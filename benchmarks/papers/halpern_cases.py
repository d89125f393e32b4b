"""H2 problems: the paper's reactor and random plants, and a row of zones."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from solver.conic import H2Problem


def make_reactor(factors: Sequence[float] = (0.95, 1.05)) -> H2Problem:
    """Section 5.2, with a vertex for each multiple of A."""
    dynamics = np.array(
        [
            [-1.38, -0.2077, 6.715, -5.676],
            [-0.5814, -4.29, 0, 0.675],
            [1.067, 4.273, -6.654, 5.893],
            [-0.048, -4.273, 1.343, -2.104],
        ]
    )
    actuation = np.array([[0, 0], [5.679, 0], [1.136, -3.146], [1.136, 0]])
    return H2Problem(
        [(factor * dynamics, actuation) for factor in factors],
        disturbance=np.eye(4),
        output=np.diag([1.0, 1, 0, 0]) @ np.eye(4, k=1),
        feedthrough=np.eye(4, 2, k=-2),
        state_groups=[[0, 1], [2, 3]],
        input_groups=[[0], [1]],
    )


def make_random_plant(states: int, inputs: int, vertices: int, seed: int) -> H2Problem:
    """Section 5.1: normal A and B, and orthogonal outputs.

    A normal plant seldom has a decentralised gain, and the paper does not say how it got one. Here
    A is shifted left until a random block-diagonal gain holds every vertex.
    """
    random = np.random.default_rng(seed)
    groups = [group.tolist() for group in np.array_split(np.arange(states), inputs)]
    dynamics, actuation = (random.normal(size=(states, width)) for width in (states, inputs))
    pairs = [
        (
            dynamics * random.uniform(0.95, 1.05, dynamics.shape),
            actuation * random.uniform(0.95, 1.05, actuation.shape),
        )
        for _ in range(vertices)
    ]
    gain = linalg.block_diag(*[actuation[group, index] for index, group in enumerate(groups)])
    loops = [a_matrix - b_matrix @ gain for a_matrix, b_matrix in pairs]
    shift = max(np.linalg.eigvalsh(loop + loop.T)[-1] for loop in loops) / 2 + 0.1
    rotation = np.linalg.qr(random.normal(size=(states + inputs,) * 2))[0]
    return H2Problem(
        [(a_matrix - shift * np.eye(states), b_matrix) for a_matrix, b_matrix in pairs],
        disturbance=np.eye(states),
        output=rotation[:, :states],
        feedthrough=rotation[:, states:],
        state_groups=groups,
        input_groups=[[index] for index in range(inputs)],
    )


def make_zone_row(zones: int, seed: int, *, mass_measured: bool = False) -> H2Problem:
    """Air and mass temperatures in SI units, with eight corners of capacity, flow and cooling."""
    random = np.random.default_rng(seed)
    air_j_k = 10 ** random.uniform(5.3, 6.7, zones)
    mass_j_k = air_j_k * 10 ** random.uniform(0.7, 1.7, zones)
    mass_w_k, outdoor_w_k, flow_w_k = (
        air_j_k / random.uniform(low_s, 3 * low_s, zones) for low_s in (600, 10_000, 1_500)
    )
    walls_w_k = np.diag(random.uniform(20, 100, zones - 1), 1)
    walls_w_k += walls_w_k.T
    vertices = []
    for capacity, flow, cooling_k in itertools.product((0.7, 1.3), (0.2, 1.5), (6, 12)):
        lost_w_k = walls_w_k.sum(axis=1) + mass_w_k + outdoor_w_k + flow * flow_w_k
        exchange = np.diag(mass_w_k)
        heat = np.block([[walls_w_k - np.diag(lost_w_k), exchange], [exchange, -exchange]])
        capacities = np.concatenate([capacity * air_j_k, mass_j_k])[:, None]
        cooling = -1005 * cooling_k * np.eye(2 * zones, zones)
        vertices.append((heat / capacities, cooling / capacities))
    return H2Problem(
        vertices,
        disturbance=np.eye(2 * zones, zones) * flow_w_k / air_j_k,
        output=np.diag(np.repeat([1.0, 0.0], zones)),
        feedthrough=np.eye(2 * zones, zones, k=-zones) * 1005 / flow_w_k,
        state_groups=[
            [index, zones + index] if mass_measured else [index] for index in range(zones)
        ],
        input_groups=[[index] for index in range(zones)],
    )
