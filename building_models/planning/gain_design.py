"""Designs each zone's air temperature feedback gain by decentralised H2 synthesis.

The gains are bounded by the stability limit of the sampled loop, derived as follows.

Flow is set from a reading of the air alone, and held until the next. Let C be the capacities of
air and mass, L the conductances (outdoors, mass, walls and supply air), S = L / C made symmetric,
and D the heat that each zone's feedback removes per kelvin, over C. One interval h maps the
errors by I - F (S + D), where F is the integral of exp(-S t). That is stable exactly when
S + D is positive and D < S coth(S h / 2).

s coth(s h / 2) is convex, so D below any tangent, a + b S, is enough. Walls and supply air only
add to S, so leaving them out gives a limit for each zone alone that holds for the whole
building, whatever the neighbours' gains and the flows. It rises with every capacity and
conductance and falls with h, so the lowest corner of the range proves all of the range.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from building_models.arrays import Array, Indices, Mask
from building_models.site.site import Site
from solver.conic import DesignError, H2Problem, HalpernSettings, design_h2
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP

MODEL_ERROR = 0.3  # either way, in each capacity and conductance
DESIGN_INTERVAL_S = 300.0
# At half the limit an error decays without changing sign, and a late poll is harmless.
TARGET_SHARE_OF_LIMIT = 0.5
_ABOVE_BAND_K = 3.0
_TANGENT_POINTS = np.geomspace(0.01, 8, 24)[:, None]  # values of s h / 2

GROUP_ZONES = 6  # Bounded, so that the time is linear in the building's zones.
_MAX_SHARE_OF_LIMIT = 0.8
_MAX_SHARE_OF_TARGET = 1.3
_MAX_REWEIGHTINGS = 6
_SETTINGS = HalpernSettings(tolerance=1e-4)  # Ample for a model that may be 30% wrong.
_MIN_THROTTLING_RANGE_K = 1.0  # A box that opened fully within less would chase sensor noise.
_MIN_SHARE_OF_LIFT = 0.25
_DECIMALS = 6  # Rounding makes similar groups' scaled problems identical, for caching.


def compute_max_lift_k(site: Site) -> Array:
    """Return the assumed maximum of each zone's temperature minus its supply air's."""
    coldest_c = site.plant.supply_min_c[site.boxes.handler]
    return np.maximum(site.use.occupied_c[:, 1] - coldest_c, 0) + _ABOVE_BAND_K


def compute_gain_limit_kg_s_k(site: Site, interval_s: Array | float) -> Array:
    """Return each zone's stability limit for readings at most `interval_s` apart."""
    thermal, point = site.thermal, _TANGENT_POINTS
    intercept = 2 / interval_s * (point / np.sinh(point)) ** 2
    slope = 1 / np.tanh(point) - point / np.sinh(point) ** 2
    to_mass, in_mass = slope * thermal.mass_conductance_kw_k, intercept * thermal.mass_capacity_kj_k
    limit_kw_k = intercept * thermal.air_capacity_kj_k + slope * thermal.loss_conductance_kw_k
    limit_kw_k += to_mass * in_mass / np.maximum(to_mass + in_mass, 1e-300)  # the two in series
    # The proof requires the same tangent for every zone.
    best_kw_k = limit_kw_k[np.log(limit_kw_k).sum(axis=1).argmax()]
    limit: Array = (1 - MODEL_ERROR) * best_kw_k / (CP * compute_max_lift_k(site))
    return limit


def limit_gains(site: Site, gain_kg_s_k: Array, interval_s: Array, lift_k: Array) -> Array:
    """Reduce the gains where `interval_s` or `lift_k` exceeds its design value.

    Supply air that is no cooler than the zone would reverse the loop's sign, so that gain is zero.
    """
    slower = np.minimum(
        gain_kg_s_k, TARGET_SHARE_OF_LIMIT * compute_gain_limit_kg_s_k(site, interval_s)
    )
    gain = np.where(interval_s > DESIGN_INTERVAL_S, slower, gain_kg_s_k)
    return np.where(lift_k > 0, gain / np.maximum(lift_k / compute_max_lift_k(site), 1), 0.0)


@dataclass(frozen=True, eq=False)
class Feedback:
    """Over the site's zones. A zone whose design failed has a gain of zero."""

    gain_kg_s_k: Array
    failures: dict[str, str]  # the cause, by zone id


def design_feedback(site: Site) -> Feedback:
    """Design gains for groups of each air handler's zones, and reject any not proved stable."""
    limit = compute_gain_limit_kg_s_k(site, DESIGN_INTERVAL_S)
    target_gain = np.minimum(
        TARGET_SHARE_OF_LIMIT * limit, site.boxes.max_flow_kg_s / _MIN_THROTTLING_RANGE_K
    )
    plant = _AirBalance(site, target_gain)
    gain = np.zeros(len(site.zone_ids))
    failures: dict[str, str] = {}
    solved: dict[bytes, Array | str] = {}
    for zones in _iter_zone_groups(site, target_gain > 0):
        vertices = plant.compute_vertices(zones)
        if (key := vertices.tobytes()) not in solved:
            solved[key] = _solve_group(vertices)
        outcome = solved[key]
        if not isinstance(outcome, str):
            group_gain = outcome * target_gain[zones]
            if np.all((group_gain > 0) & (group_gain <= _MAX_SHARE_OF_LIMIT * limit[zones])):
                gain[zones] = group_gain
                continue
            outcome = (
                "The designed gain is not proved stable with readings "
                f"{DESIGN_INTERVAL_S:g} s apart."
            )
        failures |= {site.zone_ids[zone]: outcome for zone in zones}
    return Feedback(gain, failures)


def _iter_zone_groups(site: Site, controllable: Mask) -> Iterator[Indices]:
    by_handler: dict[int, list[int]] = {}
    for zone in np.flatnonzero(controllable).tolist():
        by_handler.setdefault(int(site.boxes.handler[zone]), []).append(zone)
    for zones in by_handler.values():
        for first in range(0, len(zones), GROUP_ZONES):
            yield np.array(zones[first : first + GROUP_ZONES])


def _solve_group(vertices: Array) -> Array | str:
    """Return each zone's gain as a share of its target, or an error message."""
    count = vertices.shape[-1]
    decay_rate, effect_rate = (-np.diag(matrix) for matrix in vertices[0])
    # By the scalar Riccati equation, this weight gives an isolated zone exactly its target gain.
    flow_weight = np.sqrt(effect_rate / (effect_rate + 2 * decay_rate))
    zeros, singletons = np.zeros((count, count)), [[zone] for zone in range(count)]
    for _ in range(_MAX_REWEIGHTINGS):
        problem = H2Problem(
            vertices=[(dynamics, actuation) for dynamics, actuation in vertices],
            disturbance=np.diag(np.sqrt(2 * (decay_rate + effect_rate))),
            output=np.vstack([np.eye(count), zeros]),
            feedthrough=np.vstack([zeros, np.diag(flow_weight)]),
            state_groups=singletons,
            input_groups=singletons,
        )
        try:
            share = -np.diag(design_h2(problem, _SETTINGS).gain)  # Its input is -gain x.
        except DesignError as error:
            return f"The H2 design failed: {error}"
        if not share.max() > _MAX_SHARE_OF_TARGET:
            break
        # Strong wall coupling raises the optimal gains, and H2 design ignores sampling.
        flow_weight = flow_weight * np.maximum(share, 1) ** 0.75
    return share


class _AirBalance:
    """The linear model of the air temperature's deviation from the plan.

    Between plans the mass and zones outside the group change slowly, and count as disturbances. The
    module's stability proof includes them. One unit of input is `target_gain` of airflow.
    """

    def __init__(self, site: Site, target_gain: Array) -> None:
        thermal, walls, count = site.thermal, site.walls, len(site.zone_ids)
        ends = (walls.first_zone, walls.second_zone)
        one_way = sparse.csr_array((walls.conductance_kw_k, ends), shape=(count, count))
        self._walls_kw_k = one_way + one_way.T
        self._loss_kw_k = thermal.loss_conductance_kw_k + thermal.mass_conductance_kw_k
        self._loss_kw_k += walls.sum_over_neighbours(np.ones(count))
        self._capacity_kj_k = thermal.air_capacity_kj_k
        self._full_flow_kw_k = CP * site.boxes.max_flow_kg_s
        self._cooling_kw = CP * compute_max_lift_k(site) * target_gain

    def compute_vertices(self, zones: Indices) -> Array:
        """Return (A, B) at the corners of the uncertainty range, slowest and weakest first."""
        low, high = 1 - MODEL_ERROR, 1 + MODEL_ERROR
        # Scaled by the root of its capacity, each zone keeps its gain and A becomes symmetric.
        capacity = np.sqrt(np.outer(self._capacity_kj_k[zones], self._capacity_kj_k[zones]))
        loss = np.diag(self._loss_kw_k[zones]) - self._walls_kw_k[zones][:, zones].toarray()
        slowest = low * loss / (high * capacity)
        fastest = (high * loss + np.diag(self._full_flow_kw_k[zones])) / (low * capacity)
        cooling = np.diag(self._cooling_kw[zones]) / capacity
        weakest, strongest = _MIN_SHARE_OF_LIFT * cooling / high, cooling / low
        rates = np.array(list(product((slowest, fastest), (weakest, strongest))))
        unit = np.diag(weakest).min()  # of time, which is free
        vertices: Array = -(rates / unit).round(_DECIMALS)
        return vertices
