"""The ADMM driver: the penalty schedule, the thread pool and the termination check."""

import math
import os
from bisect import bisect_left
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from solver.compiled import allocate_aligned
from solver.planning import convergence
from solver.planning.blocks import Block
from solver.planning.derivation import BuiltModel
from solver.planning.initialization import create_iterate, get_box_trajectory
from solver.planning.iterate import (
    COOLING_KW_PER_KG_S,
    ROUND_ITERATIONS,
    WORK_HORIZONS,
    Iterate,
    Scales,
    ThreadPartition,
    Tuning,
)
from solver.planning.iteration import run_stages
from solver.planning.prices import compute_smoothing_cost
from solver.planning.pricing import Costs, Trajectory, allocate_meters, compute_costs
from solver.planning.result import WarmStart
from solver.planning.simulation import (
    LoopTargets,
    set_loop_targets,
    simulate_thermostats,
    simulate_trajectory,
)

BIAS_ROUNDS = 6
WINDOW_ROUNDS = 10
STALL_RATIO = 0.85  # a window's residual above this share of the last one's is a stall
MIN_STALL_RESIDUAL = 2e-4  # of the plan's cost
STIFFNESS_GROWTH, MAX_STIFFNESS = 1.6, 200.0
WEAK_COUPLING = 0.15
MAX_SWEEPS = 24
CELLS_PER_THREAD = 40_000  # zones times steps; with fewer, waking a thread costs what it saves
MIN_COST_SHARE = 0.01  # of the cost of full cooling; the floor on the scale of relative gaps
PRIMAL_WEIGHT = 0.6
MOVE_WEIGHT = 2.0  # on the Lagrangian's change in the last round
FAST_CONTRACTION = 0.5
MIN_DISCOUNT = 0.1  # on the residuals, for their contraction in the last round
SMOOTHING_UPDATE_ITERATIONS = 30  # iterations; by then the size of the bill is known
# A search stagnates if it gains under this share of the tolerance in so many iterations.
STAGNATION_SHARE, STAGNATION_ITERATIONS = 0.2, 2000
# A warm search is at a plateau if so many replays, this many iterations apart, cost the same to
# within this share of the tolerance.
PLATEAU_REPLAYS, PLATEAU_INTERVAL, PLATEAU_SHARE = 3, 20, 0.5
# Penalties are higher where a cost is not convex. Under the usual ones, the iterate overshoots
# the preheat cost's local optima, and a warm start's airflows and peaks cycle around the intake.
PREHEAT_PRICE_WEIGHT, PREHEAT_FLOW_WEIGHT = 0.6, 200.0
VENTILATED_PRICE_WEIGHT, VENTILATED_ADDER_WEIGHT = 0.8, 12.0
# A warm start's active limits are mostly right, so it gains from higher penalties and more damping.
WARM_TUNING: dict[str, Any] = {
    "held_box": 4.0,
    "temp_weight": 0.4,
    "multiplier_weight": 3.5,
    "regulation": 0.2,
    "peak_step": 0.35,
    "supply_step": 0.3,
}
# For ventilation with a saturated boiler, whose gas costs as much as the discomfort it prevents.
SATURATED_MULTIPLIER_WEIGHT = 15.0
# Scales a fixed intake in a cold start's first round. Airflow below the intake is all outdoor air,
# which costs more to cool, so the thermostat start's low airflows can be a local optimum.
START_INTAKE_FACTOR = 0.1
START_COST_ERROR = 0.01  # a margin on the bill of an approximate thermostat simulation


def choose_sweep_count(model: BuiltModel) -> int:
    """Return a sweep count that grows as sqrt(wall conductance / a zone's other conductance)."""
    if (coupling := model.wall_coupling) < WEAK_COUPLING:
        return 1
    return min(1 + round(4 * math.sqrt(coupling / max(1 - coupling, 1e-6))), MAX_SWEEPS)


class Bias(NamedTuple):
    """Changes the preheat cost in a search's first rounds, to select one of its local optima."""

    preheat_relaxation: float = 0.0  # above 0, favours airflows above the intake
    intake_factor: float = 1.0  # above 1, favours airflows below it


class PenaltySchedule:
    """Start with over-relaxed steps, and increase the ADMM penalties when the residual stalls.

    A stall is a fall of less than 15% in the primal residual over `WINDOW_ROUNDS` rounds.
    """

    def __init__(self, model: BuiltModel, tuning: Tuning, bias: Bias | None, *, warm: bool) -> None:
        if model.has_preheat:
            tuning = tuning._replace(
                energy_price_weight=PREHEAT_PRICE_WEIGHT, flow_weight=PREHEAT_FLOW_WEIGHT
            )
        if warm:
            tuning = tuning._replace(**WARM_TUNING)
        is_ventilated = len(model.layout.slots.ventilation.required_kg_s) > 0
        if warm and is_ventilated:
            tuning = tuning.to_damped()._replace(
                energy_price_weight=VENTILATED_PRICE_WEIGHT, adder_weight=VENTILATED_ADDER_WEIGHT
            )
        self._base = self._steady = tuning
        self._start_intake_factor = (
            1.0 if model.has_preheat or is_ventilated else START_INTAKE_FACTOR
        )
        self._bias, self._warm = bias, warm
        self._residuals: list[float] = []
        self._stiffness = 1.0

    @property
    def is_biased(self) -> bool:
        """Whether the last round solved a changed problem."""
        return self._bias is not None and len(self._residuals) <= BIAS_ROUNDS

    def get_tuning(self) -> Tuning:
        """Return the tuning for the next round."""
        rounds, tuning = len(self._residuals), self._steady
        if self._bias is not None and rounds < BIAS_ROUNDS:
            tuning = tuning.to_damped()._replace(**self._bias._asdict())
        if rounds:
            return tuning
        if self._warm:
            return tuning._replace(max_penalty_rise=math.inf, max_penalty_fall=0.0)
        # The limits that are active under thermostat control do not predict the plan's.
        return tuning._replace(
            max_penalty_rise=math.inf,
            max_penalty_fall=0.0,
            intake_factor=self._start_intake_factor * tuning.intake_factor,
            temp_weight=4 * tuning.temp_weight,
            held_temp=1.0,
            held_heat=1.0,
            held_flow=1.0,
            linear_temp=1.0,
            linear_heat=1.0,
        )

    def record_residual(self, residual: float) -> None:
        """Take a round's primal residual, relative to the plan's cost."""
        history, window = self._residuals, WINDOW_ROUNDS
        history.append(residual)
        if len(history) % window or len(history) < 2 * window:
            return
        now, before = sum(history[-window:]), sum(history[-2 * window : -window])
        if now > STALL_RATIO * before and now > window * MIN_STALL_RESIDUAL:
            self._stiffness = stiffness = min(self._stiffness * STIFFNESS_GROWTH, MAX_STIFFNESS)
            base = self._base
            self._steady = self._steady.to_damped()._replace(
                multiplier_weight=base.multiplier_weight * stiffness,
                flow_price_weight=base.flow_price_weight * stiffness**0.5,
                max_penalty_fall=base.max_penalty_fall ** (1 / stiffness),
                supply_step=base.supply_step / stiffness**0.5,
                peak_step=base.peak_step / stiffness**0.35,
                coil_step=base.coil_step / stiffness**0.35,
                boiler_step=base.boiler_step / stiffness**0.35,
                preheat_step=base.preheat_step / stiffness**0.35,
            )


def choose_thread_count(model: BuiltModel, max_threads: int | None) -> int:
    zones, steps = model.layout.slots.boxes.min_flow_kg_s.shape
    useful_count = min(zones, zones * steps // CELLS_PER_THREAD)
    return 1 if useful_count < 2 else min(max_threads or os.process_cpu_count() or 1, useful_count)


class RoundRunner:
    """Splits zones and air handlers among threads. The thread count does not affect the result."""

    def __init__(self, model: BuiltModel, threads: int) -> None:
        zones, steps = model.layout.slots.boxes.min_flow_kg_s.shape
        zone_edges = [thread * zones // threads for thread in range(threads + 1)]
        first_members = model.planning.get_view(model.layout.slots.plant.first_member).tolist()
        handler_edges = [bisect_left(first_members, zone) for zone in zone_edges]
        spans = zip(pairwise(zone_edges), pairwise(handler_edges), strict=True)
        self._model = model.planning
        self._partitions = [
            ThreadPartition(*span, allocate_aligned(WORK_HORIZONS * steps + 2)) for span in spans
        ]
        self._pool = ThreadPoolExecutor(threads - 1, "planner") if threads > 1 else None

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()

    def run_round(self, state: Block[Iterate], tuning: Tuning, scales: Scales) -> None:
        """Adapt the penalties, factorise, and run `ROUND_ITERATIONS` iterations."""
        end = (2 * tuning.sweeps + 1) * ROUND_ITERATIONS
        if self._pool is None:
            run_stages(self._model, state, tuning, scales, (-2, end), self._partitions[0])
            return
        for span in pairwise(range(-2, end + 1)):
            run_span = partial(run_stages, self._model, state, tuning, scales, span)
            jobs = [self._pool.submit(run_span, partition) for partition in self._partitions[1:]]
            run_span(self._partitions[0])
            for job in jobs:
                job.result()


class Search:
    """One ADMM run and its best schedule. Costs are at planning prices, and include smoothing."""

    def __init__(
        self,
        model: BuiltModel,
        rounds: RoundRunner,
        tuning: Tuning,
        warm_start: WarmStart | None = None,
        bias: Bias | None = None,
    ) -> None:
        sweeps = choose_sweep_count(model)
        # With weak coupling, one sweep of each step is accurate enough to start from.
        self._is_best_exact = sweeps > 1 or not model.wall_coupling
        self.best = simulate_thermostats(model, is_exact=self._is_best_exact)
        self.state, self.warm = create_iterate(model, self.best, warm_start, tuning)
        self.iterations, self.is_boiler_saturated = 0, False
        self.primal_residual = self._signed_residual = np.inf
        self._model, self._rounds = model, rounds
        tuning = tuning._replace(sweeps=sweeps)
        self._penalty_schedule = PenaltySchedule(model, tuning, bias, warm=self.warm)
        self.meters, self._box_copy = allocate_meters(model), get_box_trajectory(model, self.state)
        self._hours = model.step_h * len(self.meters.work)
        cooling_kw = COOLING_KW_PER_KG_S * model.flow_per_cop_kg_s
        self._min_cost = MIN_COST_SHARE * model.mean_price * self._hours * cooling_kw
        self.best_costs = self._compute_costs(self.best)
        self._best_smoothing = self._compute_smoothing(self.best)
        self._cost_per_h = 0.0  # the energy cost to which the smoothing weights are scaled
        self._scale = self._min_cost
        self.discount = 1.0
        self._replay_costs: list[float] = []  # at each plateau check
        # These three are computed at most once a round.
        self._replay_cost: float | None = None
        self._dual_gain: float | None = None
        self._box_costs: Costs | None = None
        self._last_lagrangian = math.inf
        self._gaps: list[float] = []  # each round's weighted residuals
        self._excess = 0.0  # of the best schedule over the Lagrangian, as last seen
        self._last_gain = 0, math.inf  # when the best schedule last gained much, and its cost then

    def run_round(self) -> None:
        """Run a round, and measure the primal residual: the copies' mismatch, priced."""
        model, state = self._model, self.state
        if self.iterations < SMOOTHING_UPDATE_ITERATIONS or self.iterations % 100 == 0:
            self._update_cost_scale()
        tuning = self._penalty_schedule.get_tuning()
        adder, is_coil_saturated, self.is_boiler_saturated = convergence.summarize_adders(state)
        if not (self.iterations or self.warm) and self.best_costs.demand_cost > 0:
            adder = model.max_demand_per_kw / self._hours
        price_floor = tuning.energy_price_weight * model.mean_price + tuning.adder_weight * adder
        # Aggressive steps would slow the adders, or make them oscillate.
        if adder or is_coil_saturated or self.is_boiler_saturated:
            tuning = tuning.to_damped()
        if self.is_boiler_saturated and len(model.layout.slots.ventilation.required_kg_s):
            weight = max(tuning.multiplier_weight, SATURATED_MULTIPLIER_WEIGHT)
            tuning = tuning._replace(multiplier_weight=weight)
        self._rounds.run_round(state, tuning, Scales(price_floor, self._cost_per_h))
        self.iterations, self.discount = self.iterations + ROUND_ITERATIONS, 1.0
        self._replay_cost = self._dual_gain = self._box_costs = None
        signed, magnitude = convergence.compute_primal_residual(model.planning, state)
        self._signed_residual = model.step_h * signed
        self.primal_residual = model.step_h * max(magnitude, 0.0) / self._scale  # for rounding
        self._penalty_schedule.record_residual(self.primal_residual)

    def compute_dual_residual(self) -> float:
        """Return the first-order gain from small moves, relative to the cost."""
        if self._dual_gain is None:
            self._dual_gain = convergence.compute_dual_residual(
                self._model.planning, self.state, self.meters.work
            )
        return self._model.step_h * self._dual_gain / self._scale

    def check_termination(self, tolerance: float) -> bool:
        """Return whether the estimated remaining saving is within `tolerance`."""
        is_resumed = self.warm and not self._penalty_schedule.is_biased
        return self._check_residuals(tolerance) or (is_resumed and self._detect_plateau(tolerance))

    def _check_residuals(self, tolerance: float) -> bool:
        """While residuals contract quickly, the iterate is nearer the solution than they assume.

        So they are discounted. A slow mode can have small residuals, but it keeps moving the
        Lagrangian. Gradients need not vanish near a kink, so stagnation replaces the dual residual.
        """
        # A fall from a spike is no contraction, so it is measured from the lower of two rounds.
        gap, last_gap = PRIMAL_WEIGHT * self.primal_residual, min(self._gaps[-2:], default=0.0)
        self._gaps.append(0.0 if self._penalty_schedule.is_biased else gap)
        if self._penalty_schedule.is_biased or not gap * MIN_DISCOUNT**2 <= tolerance:
            return False
        gap += (
            STAGNATION_SHARE * tolerance
            if gap <= tolerance and self._detect_stagnation(tolerance)
            else self.compute_dual_residual()
        )
        self._gaps[-1], contraction = gap, gap / last_gap if max(gap, 0.0) < last_gap else 1.0
        self.discount = max(contraction if self.warm else contraction**2, MIN_DISCOUNT)
        gap *= self.discount
        if not self.warm:
            before, self._last_lagrangian = self._last_lagrangian, self._compute_lagrangian()
            gap += MOVE_WEIGHT * contraction * abs(self._last_lagrangian - before) / self._scale
        self._excess *= 0.7
        if not self._estimate_saving(gap) <= tolerance:
            return False
        self.update_best_schedule()
        self._excess = max(self.best_cost - self._compute_lagrangian(), 0.0) / self._scale
        # The scale may date from when the plan cost more.
        stale = self._scale / max(self.best_costs.objective, self._min_cost)
        self._scale /= stale
        return self._estimate_saving(gap) * stale <= tolerance

    def _estimate_saving(self, gap: float) -> float:
        """Under fast contraction the Lagrangian is accurate, so both terms measure one error.

        A warm start's first rounds also contract fast, while its slow modes remain.
        """
        is_accurate = self.discount < FAST_CONTRACTION and not self.warm
        return max(gap, self._excess) if is_accurate else gap + self._excess

    def compute_excess_share(self, other: Search) -> float:
        """Return the best schedule's cost above that of `other`, relative to the cost."""
        other_cost = other.best_costs.objective + self._cost_per_h * other._best_smoothing
        return (self.best_cost - other_cost) / self._scale

    @property
    def best_cost(self) -> float:
        return self.best_costs.objective + self._cost_per_h * self._best_smoothing

    def update_best_schedule(self) -> float:
        """Simulate zone loops that track the iterate, keep the best, and return this cost."""
        if self._replay_cost is not None:
            return self._replay_cost
        boxes = self._box_copy
        band = np.empty(boxes.temp_c.shape), np.empty(boxes.temp_c.shape)
        targets = LoopTargets(
            boxes.flow_kg_s, boxes.reheat_kw, *band, boxes.supply_temp_c.copy(), boxes.temp_c
        )
        set_loop_targets(self._model.planning, self.state, targets)
        trajectory = simulate_trajectory(self._model, targets)
        costs, smoothing = self._compute_costs(trajectory), self._compute_smoothing(trajectory)
        cost = costs.objective + self._cost_per_h * smoothing
        bill = self.best_costs.energy_cost + self.best_costs.demand_cost
        if not cost < (1.0 - START_COST_ERROR) * bill:
            self.refine_start()
        if cost < self.best_cost:
            self.best, self.best_costs, self._best_smoothing = trajectory, costs, smoothing
            self._is_best_exact = True
        self._replay_cost = cost
        return cost

    def refine_start(self) -> None:
        """If the best schedule is still the approximate thermostat start, simulate that exactly."""
        if not self._is_best_exact:
            self.best = simulate_thermostats(self._model)
            self.best_costs = self._compute_costs(self.best)
            self._best_smoothing, self._is_best_exact = self._compute_smoothing(self.best), True

    def _detect_plateau(self, tolerance: float) -> bool:
        """Return whether the replayed cost has settled, although the residuals may not have.

        Under a tiny violation that no plan avoids, a multiplier rises for hundreds of iterations.
        """
        if self.iterations % PLATEAU_INTERVAL:
            return False
        self._replay_costs.append(self.update_best_schedule())
        costs = self._replay_costs[-PLATEAU_REPLAYS:]
        is_flat = max(costs) - min(costs) < PLATEAU_SHARE * tolerance * self._scale
        return is_flat and len(costs) == PLATEAU_REPLAYS

    def _detect_stagnation(self, tolerance: float) -> bool:
        cost = self.best_cost
        if abs(cost - self._last_gain[1]) > STAGNATION_SHARE * tolerance * self._scale:
            self._last_gain = self.iterations, cost
        return self.iterations > self._last_gain[0] + STAGNATION_ITERATIONS

    def _update_cost_scale(self) -> None:
        best = self.best_costs
        costs = self._compute_box_costs() if self.iterations or self.warm else best
        self._scale = max(min(costs.objective, best.objective), self._min_cost)
        if self.iterations < SMOOTHING_UPDATE_ITERATIONS:
            cost = max(min(costs.energy_cost, best.energy_cost), self._min_cost)
            self._cost_per_h = cost / self._hours

    def _compute_lagrangian(self) -> float:
        smoothing_cost = self._cost_per_h * self._compute_smoothing(self._box_copy)
        objective = self._compute_box_costs().objective
        return objective + smoothing_cost + self._signed_residual

    def _compute_box_costs(self) -> Costs:
        if self._box_costs is None:
            # The primal residual has the boxes' drift cost, from the iterate's own reference.
            self._box_costs = self._compute_costs(self._box_copy, has_drift=False)
        return self._box_costs

    def _compute_costs(self, trajectory: Trajectory, *, has_drift: bool = True) -> Costs:
        return Costs(*compute_costs(self._model.planning, trajectory, self.meters, True, has_drift))

    def _compute_smoothing(self, trajectory: Trajectory) -> float:
        """Return the smoothing cost for a `_cost_per_h` of 1."""
        cost = compute_smoothing_cost(self.state, trajectory.flow_kg_s, trajectory.supply_temp_c)
        return self._model.step_h * cost
