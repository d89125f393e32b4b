"""The planner's entry point: iterate until convergence, the iteration limit or the deadline."""

import math
import time
from contextlib import closing
from dataclasses import replace
from functools import cache, partial

import numpy as np

from solver.planning.derivation import BuiltModel, build_model
from solver.planning.initialization import to_warm_start
from solver.planning.iterate import ROUND_ITERATIONS, Tuning
from solver.planning.pricing import build_schedule
from solver.planning.problem import Handlers, HandlerSeries, Problem, Tariff, Zones, ZoneSeries
from solver.planning.result import Settings, Solution, Status, WarmStart
from solver.planning.search import Bias, RoundRunner, Search, choose_thread_count

REPLAY_INTERVAL = 250  # iterations; an oscillating iterate may pass a good schedule
# A stronger relaxation leaves the preheat multiplier too low to hold the airflow once it ends.
HIGH_FLOW, LOW_FLOW = Bias(preheat_relaxation=0.35), Bias(intake_factor=3.0)
# If those two trials differ by the tolerance, these follow: each one's bias, and whether it starts
# from the best so far.
EXTRA_TRIALS = (
    (LOW_FLOW, True),
    (Bias(intake_factor=1.5), False),
    (Bias(preheat_relaxation=1.0), False),
    (HIGH_FLOW, True),
)
TRIAL_TOLERANCE_FACTOR, MIN_TRIAL_TOLERANCE = 2.5, 2e-3
# A trial gets this share of the iteration limit, up to the maximum. Below the minimum, none runs.
TRIAL_ITERATION_SHARE, MIN_TRIAL_ITERATIONS, MAX_TRIAL_ITERATIONS = 0.075, 100, 600
MIN_EXTRA_TRIAL_ITERATIONS = 200  # Shorter trials differ mostly by how far they have converged.
SUPPLY_RISE_K = 2.0
WARMER_SUPPLY_ITERATIONS = 300  # too few for trials of its own
# Above this primal residual, a warm start's multipliers have diverged, and a cold start follows.
MAX_WARM_RESIDUAL = 100.0
HEAP_PRIMING_BYTES = 8 << 20


def build_minimal_problem() -> Problem:
    """Return the smallest problem that calls every kernel."""
    room = Zones(
        handler=[0],
        air_capacity_kj_k=1000.0,
        outdoor_conductance_kw_k=0.1,
        max_flow_kg_s=0.5,
        discomfort_price_per_kh=5.0,
        start_temp_c=24.0,
        start_mass_temp_c=24.0,
    )
    return Problem(
        step_h=0.25,
        outdoor_temp_c=[30.0] * 4,
        zones=room,
        handlers=Handlers(max_flow_kg_s=[0.5], fan_kw_at_max_flow=0.5),
        zone_series=ZoneSeries(
            gain_kw=1.0, comfort_min_c=21.0, comfort_max_c=24.0, outdoor_air_kg_s=0.01
        ),
        handler_series=HandlerSeries(
            supply_min_c=13.0,
            supply_max_c=13.0,
            cooling_cop=3.0,
            economizing=False,
            supply_max_change_k=1.0,
        ),
        tariff=Tariff(price_per_kwh=0.1),
        drift_limits_k=[1.0],
    )


def solve(
    problem: Problem,
    settings: Settings = Settings(),  # noqa: B008  (frozen)
    warm_start: WarmStart | None = None,
) -> Solution:
    """Find a schedule of low cost. It is never worse than plain thermostat control.

    Args:
        problem: The building, its present state, its forecasts and its tariff.
        settings: The deadline, the iteration limit, the tolerance and the number of threads.
        warm_start: An earlier solution's `warm_start`, shifted to this horizon's first step. One
            that does not fit the problem is ignored.

    Returns:
        The best schedule found, with the status and residuals of the search.

    Raises:
        ProblemError: The problem is invalid. The message names the field.
    """
    compile_kernels()  # before the deadline starts to run
    return solve_tuned(problem, settings, warm_start, Tuning())


@cache
def compile_kernels() -> None:
    """Compile every kernel, or load it from numba's cache, so that no later solve waits."""
    # Once glibc frees a block of this size, it keeps smaller ones for reuse. Otherwise each solve
    # takes its buffers from the operating system, and page faults add up to half to its time.
    np.empty(HEAP_PRIMING_BYTES, np.uint8)
    solve_tuned(build_minimal_problem(), Settings(time_limit_s=math.inf), None, Tuning())


def solve_tuned(
    problem: Problem, settings: Settings, warm_start: WarmStart | None, tuning: Tuning
) -> Solution:
    started_s = time.perf_counter()
    model = build_model(problem)
    rounds = RoundRunner(model, choose_thread_count(model, settings.threads))
    with closing(rounds), np.errstate(all="ignore"):  # an overflow is reported by the status
        driver = _Driver(model, rounds, problem, tuning, started_s + settings.time_limit_s)
        search, status = driver.find_best_search(settings, warm_start)
        search.refine_start()
        usable = status is not Status.NUMERICAL_ERROR and search.iterations > 0
        return Solution(
            schedule=build_schedule(model, search.best, search.meters),
            status=status,
            iterations=driver.iterations,
            primal_residual=search.discount * search.primal_residual if usable else math.inf,
            dual_residual=search.discount * search.compute_dual_residual() if usable else math.inf,
            warm_start=to_warm_start(model, search.state) if usable else None,
            seconds=time.perf_counter() - started_s,
        )


class _Driver:
    """Runs one solve's searches, which share its deadline and its iteration limit."""

    def __init__(
        self,
        model: BuiltModel,
        rounds: RoundRunner,
        problem: Problem,
        tuning: Tuning,
        deadline_s: float,
    ) -> None:
        self._model, self._deadline_s = model, deadline_s
        self._problem, self._tuning = problem, tuning
        self._start_search = partial(Search, model, rounds, tuning)
        self.iterations = 0

    def find_best_search(
        self, settings: Settings, warm_start: WarmStart | None
    ) -> tuple[Search, Status]:
        """A warm start stays at the local optimum that the last plan chose."""
        if warm_start is not None and (search := self._start_search(warm_start)).warm:
            status = self._run_search(
                search, settings.tolerance, settings.max_iterations, MAX_WARM_RESIDUAL
            )
            if status is not Status.NUMERICAL_ERROR:
                return search, status
        search = self._run_trials(settings) if self._model.has_preheat else self._start_search()
        return search, self._run_search(search, settings.tolerance, settings.max_iterations)

    def _run_trials(self, settings: Settings) -> Search:
        """Run biased searches to a loose tolerance, and return the cheapest."""
        tolerance = max(TRIAL_TOLERANCE_FACTOR * settings.tolerance, MIN_TRIAL_TOLERANCE)
        trial_iterations = min(
            int(TRIAL_ITERATION_SHARE * settings.max_iterations), MAX_TRIAL_ITERATIONS
        )
        best, spread = self._start_search(None, HIGH_FLOW), 0.0
        if trial_iterations < MIN_TRIAL_ITERATIONS:
            return best
        status = self._run_search(best, tolerance, self.iterations + trial_iterations)

        def run_trial(warm_start: WarmStart | None, bias: Bias | None) -> None:
            nonlocal best, spread, status
            trial = self._start_search(warm_start, bias)
            status = self._run_search(trial, tolerance, self.iterations + trial_iterations)
            excess = trial.compute_excess_share(best)
            spread = max(spread, abs(excess))
            if excess < 0 and status in (Status.CONVERGED, Status.ITERATION_LIMIT):
                best = trial

        if best.is_boiler_saturated and status is not Status.TIME_LIMIT:
            iterations = min(trial_iterations, WARMER_SUPPLY_ITERATIONS)
            run_trial(self._solve_with_warmer_supply(iterations), None)
        for bias, is_warm in ((LOW_FLOW, False), *EXTRA_TRIALS):
            if status is Status.TIME_LIMIT:
                break
            run_trial(to_warm_start(self._model, best.state) if is_warm else None, bias)
            if spread < settings.tolerance or trial_iterations < MIN_EXTRA_TRIAL_ITERATIONS:
                break
        return best

    def _solve_with_warmer_supply(self, max_iterations: int) -> WarmStart | None:
        """Return the iterate for a `supply_max_c` that is raised by `SUPPLY_RISE_K`.

        A zone that is colder than the supply air recovers the return air's heat, which spares a
        saturated boiler. For a slightly warmer zone, no gradient leads to that local optimum.
        """
        series = self._problem.handler_series
        max_c = np.asarray(series.supply_max_c)
        margin_k = np.asarray(self._problem.zones.max_discharge_temp_c).min() - max_c.max()
        series = replace(series, supply_max_c=max_c + np.clip(margin_k / 2, 0.0, SUPPLY_RISE_K))
        time_limit_s = max(self._deadline_s - time.perf_counter(), 0.0)
        settings = Settings(time_limit_s=time_limit_s, max_iterations=max_iterations, threads=1)
        solution = solve_tuned(
            replace(self._problem, handler_series=series), settings, None, self._tuning
        )
        self.iterations += solution.iterations
        return solution.warm_start

    def _run_search(
        self, search: Search, tolerance: float, max_iterations: int, max_residual: float = math.inf
    ) -> Status:
        """Iterate until a stopping rule holds. `max_iterations` counts those of all searches."""
        while True:
            out_of_iterations = self.iterations + ROUND_ITERATIONS > max_iterations
            if out_of_iterations or time.perf_counter() >= self._deadline_s:
                if search.iterations:
                    search.update_best_schedule()
                return Status.ITERATION_LIMIT if out_of_iterations else Status.TIME_LIMIT
            search.run_round()
            self.iterations += ROUND_ITERATIONS
            residual = search.primal_residual
            if residual > max_residual or not math.isfinite(residual + search.best_costs.objective):
                return Status.NUMERICAL_ERROR
            if search.check_termination(tolerance):
                return Status.CONVERGED
            if search.iterations % REPLAY_INTERVAL == 0:
                search.update_best_schedule()
