"""Solve one planning problem by the planner and by each general method."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from solver import admm
from solver.admm import Block, BlockProblem, Quadratic
from solver.admm.proximal import Proximal
from solver.comparison.linearised import Affine, Program, linearise_model
from solver.planning import Problem, Schedule, Settings, solve, thermostat
from solver.planning.blocks import unpack_block
from solver.planning.derivation import BuiltModel, build_model
from solver.planning.iterate import ROUND_ITERATIONS
from solver.planning.pricing import allocate_meters, build_schedule
from solver.planning.problem import Array
from solver.planning.simulation import LoopTargets, simulate_trajectory

GROUPS = (("temp", "mass"), ("flow",), ("reheat", "preheat", "peak"))
_SCALING_PASSES = 10
PLANNER = "planner"
_PENALTY = 1.0
_DISCOUNT = 1e-3  # The violation that regulated ADMM leaves grows with it.
_PLANNER_SAMPLES = 12


class _PricedBox(Proximal):
    """price * the distance from the box. An infinite price makes a bound hard."""

    entrywise = True

    def __init__(self, lower: Array, upper: Array, price: Array) -> None:
        self._lower, self._upper, self._price = lower, upper, price
        self._soft_price = np.where(np.isfinite(price), price, 0.0)

    def value(self, point: Array) -> float:
        return float(self._soft_price @ np.abs(point - point.clip(self._lower, self._upper)))

    def prox(self, point: Array, step: float | Array) -> Array:
        threshold = self._price * step
        return point.clip(self._lower, self._upper).clip(point - threshold, point + threshold)


class Blocks:
    """A convex program as scaled blocks, each with an exact step.

    Temperatures, flows and heat are free blocks, and a last one holds the value of every limit.
    Variables are deviations from `start` (zero where it has no entry), so every method starts at
    zero.
    """

    def __init__(self, program: Program, start: dict[str, Array]) -> None:
        self._sizes = {name: program.sizes[name] for group in GROUPS for name in group}
        self._ends = np.cumsum([0, *(sum(map(self._sizes.__getitem__, group)) for group in GROUPS)])
        self._start = np.concatenate(
            [np.ravel(start.get(name, np.zeros(size))) for name, size in self._sizes.items()]
        )
        rows = sparse.vstack(
            [self._build_matrix(limit.value) for limit in program.limits], format="csr"
        )
        row_scale, self._scale = _compute_ruiz_scaling(rows)
        # Dividing by this makes the norm of a residual its root mean square.
        root = np.sqrt(len(row_scale))
        row_scale *= _stack_limit_field(program, "weight") / root
        self._scale *= root
        scaling = sparse.diags_array(self._scale)
        self._columns = sparse.csc_array(sparse.diags_array(row_scale) @ rows @ scaling)

        roots, roots_at_start = (
            self._build_matrix(program.roots) @ scaling,
            self._evaluate_at_start(program.roots),
        )
        linear = (self._build_matrix(program.cost) @ scaling).toarray()[
            0
        ] + 2 * roots.T @ roots_at_start
        self._start_cost = float(
            self._evaluate_at_start(program.cost)[0] + roots_at_start @ roots_at_start
        )
        # In units of a typical price of air, one penalty suits any currency.
        self._cost_unit = root * float(np.abs(linear[self._ends[1] : self._ends[2]]).mean() or 1)
        self._linear = linear / self._cost_unit
        self._hessian = sparse.csc_array(2 * roots.T @ roots) / self._cost_unit

        at_start = np.concatenate(
            [self._evaluate_at_start(limit.value) for limit in program.limits]
        )
        bounds = [
            row_scale * (_stack_limit_field(program, end) - at_start) for end in ("lower", "upper")
        ]
        price = _stack_limit_field(program, "price") / (row_scale * self._cost_unit)
        self._limits = Block(-1.0, _PricedBox(bounds[0], bounds[1], price))

    def build_problem(self, merge_free: bool = False) -> BlockProblem:
        """Return the block problem. `merge_free` joins the free blocks into one."""
        ends = self._ends[[0, -1]] if merge_free else self._ends
        free = [
            Block(
                self._columns[:, span],
                smooth=Quadratic(self._hessian[span, span], self._linear[span]),
            )
            for span in map(slice, ends, ends[1:], strict=False)
        ]
        return BlockProblem([*free, self._limits], np.zeros(self._columns.shape[0]))

    def unpack_variables(self, solution: Sequence[Array]) -> dict[str, Array]:
        """The program's variables, in their own units."""
        flat = self._start + self._scale * np.concatenate(solution[:-1])
        parts = np.split(flat, np.cumsum(list(self._sizes.values()))[:-1])
        return dict(zip(self._sizes, parts, strict=True))

    def compute_cost(self, objective: float) -> float:
        """The program's cost where the block problem has this objective."""
        return float(self._start_cost + self._cost_unit * objective)

    def _build_matrix(self, value: Affine) -> Any:
        rows = len(value.constant)
        parts = [value.terms.get(n, sparse.csr_array((rows, s))) for n, s in self._sizes.items()]
        return sparse.hstack(parts, format="csr")

    def _evaluate_at_start(self, value: Affine) -> Array:
        return np.asarray(self._build_matrix(value) @ self._start + value.constant)


def _stack_limit_field(program: Program, field: str) -> Array:
    return np.concatenate(
        [
            np.broadcast_to(np.ravel(getattr(limit, field)), limit.value.constant.shape)
            for limit in program.limits
        ]
    )


def _compute_ruiz_scaling(matrix: Any) -> tuple[Array, Array]:
    """Ruiz's factors, which bring the largest entry of each row and column near 1."""
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(_SCALING_PASSES):
        scaled = abs(sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns))
        for factors, axis in ((rows, 1), (columns, 0)):
            max_entries = scaled.max(axis=axis).toarray().ravel()
            factors /= np.sqrt(np.where(max_entries > 0, max_entries, 1.0))
    return rows, columns


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """`schedule` is the method's controls put through the real model, within all limits."""

    method: str
    status: str
    iterations: int
    seconds: float
    schedule: Schedule
    convex_cost: float | None
    residuals: Array  # the primal residual at each of `sampled_at`
    sampled_at: Array


def compare_methods(problem: Problem, stopping: admm.Stopping) -> Iterator[Outcome]:
    """The planner first: the others solve the problem as linearised about its schedule."""
    planned = _run_planner(problem)
    yield planned
    model = build_model(problem)
    blocks = build_convex_blocks(problem, planned.schedule)
    for name, method in _build_methods(blocks, stopping).items():
        started_s = time.perf_counter()
        result = method()
        seconds = time.perf_counter() - started_s
        yield Outcome(
            method=name,
            status=result.status,
            iterations=result.iterations,
            seconds=seconds,
            schedule=_simulate_controls(
                model, blocks.unpack_variables(result.solution), planned.schedule
            ),
            convex_cost=blocks.compute_cost(result.objective),
            residuals=result.history["primal_residual"],
            sampled_at=np.arange(1.0, result.iterations + 1),
        )


def build_convex_blocks(problem: Problem, reference: Schedule) -> Blocks:
    """Linearise `problem` about `reference`, with thermostat control as the starting point."""
    model, start = build_model(problem), thermostat(problem, reference.supply_temp_c)
    values = {
        "temp": start.temp_c,
        "mass": start.mass_temp_c,
        "flow": start.flow_kg_s,
        "reheat": start.reheat_kw,
    }
    return Blocks(linearise_model(unpack_block(model.planning), reference), values)


def _build_methods(blocks: Blocks, stopping: admm.Stopping) -> dict[str, Callable[[], admm.Result]]:
    four_blocks, two_blocks = blocks.build_problem(), blocks.build_problem(merge_free=True)
    common = {"penalty": _PENALTY, "stopping": stopping}

    def bind_method(
        method: Callable[..., admm.Result], settings_class: type, **options: float
    ) -> partial[admm.Result]:
        problem = two_blocks if method is admm.solve_gauss_seidel else four_blocks
        return partial(method, problem, settings_class(**common, **options))

    return {
        "regulated": bind_method(admm.solve_regulated, admm.RegulatedSettings, discount=_DISCOUNT),
        "Gauss-Seidel": bind_method(admm.solve_gauss_seidel, admm.MajorizationSettings),
        "Jacobian": bind_method(admm.solve_jacobian, admm.JacobianSettings),
        "mixed": bind_method(admm.solve_mixed, admm.MixedSettings),
        "proximal Gauss-Seidel": bind_method(
            admm.solve_proximal_gauss_seidel, admm.MajorizationSettings
        ),
        "symmetric": bind_method(admm.solve_symmetric, admm.SymmetricSettings),
    }


def _run_planner(problem: Problem) -> Outcome:
    """The planner keeps no history, so it is run again to each of a few iteration limits."""
    solution = solve(problem)
    rounds = np.geomspace(1, max(solution.iterations // ROUND_ITERATIONS, 1), _PLANNER_SAMPLES)
    limits = ROUND_ITERATIONS * np.unique(rounds.round())
    early = [solve(problem, Settings(max_iterations=int(limit))) for limit in limits[:-1]]
    return Outcome(
        method=PLANNER,
        status=solution.status,
        iterations=solution.iterations,
        seconds=solution.seconds,
        schedule=solution.schedule,
        convex_cost=None,
        residuals=np.array([sample.primal_residual for sample in (*early, solution)]),
        sampled_at=limits,
    )


def _simulate_controls(
    model: BuiltModel, values: dict[str, Array], reference: Schedule
) -> Schedule:
    flow, reheat = (
        np.nan_to_num(values[name]).reshape(reference.temp_c.shape) for name in ("flow", "reheat")
    )
    boxes = unpack_block(model.billing).boxes
    band = boxes.comfort_min_c, boxes.comfort_max_c
    targets = LoopTargets(flow, reheat, *band, reference.supply_temp_c, np.zeros_like(flow))
    return build_schedule(model, simulate_trajectory(model, targets), allocate_meters(model))
