"""Decentralised H2 guaranteed-cost control: solve for a gain, then prove its bound."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from solver.admm.result import Result, Status
from solver.conic.h2_problem import H2Problem
from solver.conic.h2_program import H2Program
from solver.conic.halpern import HalpernSettings, solve_cone_program
from solver.conic.program import (
    Array,
)

NEGLIGIBLE = 1e-12
# The inequalities are tightened by this many tolerances, so that an inexact solution meets them.
MARGIN_TOLERANCES = 10.0


class DesignError(ValueError):
    """No gain was proved to hold the plant stable."""


class Scaling:
    """Scales for states, inputs and cost, from the LQR optimum of the costliest vertex.

    `problem` is the rescaled problem. `row_scales` equalises the states' rates of change.
    """

    def __init__(self, problem: H2Problem) -> None:
        noise = problem.disturbance @ problem.disturbance.T
        closed, gain, cost_to_go = max(
            (_solve_lqr(problem, vertex) for vertex in range(len(problem.vertices))),
            key=lambda optimum: float(np.trace(optimum[2] @ noise)),
        )
        state_covariance = linalg.solve_continuous_lyapunov(closed, -noise)
        self.cost = max(float(np.trace(cost_to_go @ noise)), 0.0) or 1.0
        self.states = _compute_scales(
            state_covariance.diagonal(), (problem.output**2).sum(axis=0) / self.cost
        )
        self.inputs = _compute_scales(
            (gain @ state_covariance @ gain.T).diagonal(),
            (problem.feedthrough**2).sum(axis=0) / self.cost,
        )
        per_state = 1 / self.states[:, None]
        speeds = np.linalg.norm(per_state * closed * self.states, axis=1)
        self.row_scales: Array = 1 / np.sqrt(speeds)
        self.problem = H2Problem(
            [
                (per_state * dynamics * self.states, per_state * actuation * self.inputs)
                for dynamics, actuation in problem.vertices
            ],
            per_state * problem.disturbance,
            problem.output * self.states / np.sqrt(self.cost),
            problem.feedthrough * self.inputs / np.sqrt(self.cost),
            [group.tolist() for group in problem.state_groups],
            [group.tolist() for group in problem.input_groups],
        )


def _solve_lqr(problem: H2Problem, vertex: int) -> tuple[Array, Array, Array]:
    """The closed loop, gain and cost-to-go of the linear-quadratic regulator."""
    dynamics, actuation = problem.vertices[vertex]
    per_input = 1 / np.linalg.norm(problem.feedthrough, axis=0)
    output, feedthrough = problem.output, problem.feedthrough * per_input
    actuation = actuation * per_input
    effort, cross = feedthrough.T @ feedthrough, output.T @ feedthrough
    failure = DesignError(
        f"No gain is best even for vertex {vertex} alone. Check that the inputs reach, and the "
        "output sees, every mode that does not decay by itself."
    )
    try:
        cost_to_go = linalg.solve_continuous_are(
            dynamics, actuation, output.T @ output, effort, s=cross
        )
    except (linalg.LinAlgError, ValueError) as error:
        raise failure from error
    gain = np.linalg.solve(effort, actuation.T @ cost_to_go + cross.T)
    closed = dynamics - actuation @ gain
    if np.linalg.eigvals(closed).real.max() >= 0:
        raise failure
    return closed, per_input[:, None] * gain, cost_to_go


def _compute_scales(variances: Array, cost_weights: Array) -> Array:
    """Return standard deviations. An unexcited variable gets variance 0.01 / its cost weight."""
    typical = max(float(variances.max()), 0.0) or 1.0
    fallback = np.divide(
        0.01, cost_weights, out=np.full(len(variances), typical), where=cost_weights > 0
    )
    excited = variances > NEGLIGIBLE * np.minimum(fallback, typical)
    return np.sqrt(np.where(excited, variances, fallback))


@dataclass(frozen=True)
class H2Design:
    """A feedback gain, with a proven bound on its cost.

    Attributes:
        gain: Shaped (inputs, states). With u = -gain x, every mixture of the vertices is stable,
            even one that varies in time.
        cost_bound: An upper bound on the squared H2 norm of each mixture.
        result: The solver's result for the rescaled cone program.
    """

    gain: Array
    cost_bound: float
    result: Result


def design_h2(problem: H2Problem, settings: HalpernSettings | None = None) -> H2Design:
    """Find the gain with the lowest guaranteed cost.

    The proof does not rely on convergence. A run that reaches a limit still gives a design if its
    last iterate passes, though the bound may then not be the lowest.

    Raises:
        DesignError: No gain was proved to hold the plant stable.
    """
    settings = settings or HalpernSettings()
    scaling = Scaling(problem)
    relaxed = H2Program(
        scaling.problem,
        compact=settings.form == "two_block",  # the sweep is over the other layout's zeros
        row_scales=scaling.row_scales,
        margin=MARGIN_TOLERANCES * settings.tolerance,
    )
    result = solve_cone_program(relaxed.program, settings)
    try:
        gain, cost_bound = _verify_gain(
            scaling.problem, relaxed.unpack_covariance(result.solution[0])
        )
    except linalg.LinAlgError:
        raise DesignError(_explain_failure(result)) from None
    return H2Design(
        scaling.inputs[:, None] * gain / scaling.states, scaling.cost * cost_bound, result
    )


def _verify_gain(problem: H2Problem, covariance: Array) -> tuple[Array, float]:
    """The gain and its bound. Raises LinAlgError unless one Lyapunov matrix fits all vertices."""
    count = len(problem.disturbance)
    state_covariance, gain = np.zeros((count, count)), np.zeros((len(covariance) - count, count))
    for states, inputs in problem.groups:
        own = np.ix_(states, states)
        state_covariance[own] = covariance[own]
        gain[np.ix_(inputs, states)] = linalg.cho_solve(
            linalg.cho_factor(state_covariance[own]), covariance[np.ix_(states, count + inputs)]
        ).T
    # The smallest multiple of `state_covariance` that bounds the covariance at every vertex.
    multiple = 0.0
    for dynamics, actuation in problem.vertices:
        change = (dynamics - actuation @ gain) @ state_covariance
        decay = np.linalg.cholesky(-change - change.T)
        excitation = linalg.solve_triangular(decay, problem.disturbance, lower=True)
        multiple = max(multiple, float(np.linalg.norm(excitation, 2)) ** 2)
    output = problem.output - problem.feedthrough @ gain
    return gain, multiple * float(np.trace(output @ state_covariance @ output.T))


def _explain_failure(result: Result) -> str:
    narrow = "Narrow the range of the vertices, or let the groups use more states."
    if result.status is Status.DIVERGED:
        return f"No gain with these groups can be proved stable at every vertex. {narrow}"
    if result.status is Status.CONVERGED:
        return "The solution is too rough to prove its gain stable. Give a smaller tolerance."
    limit = "time_limit_s" if result.status is Status.TIME_LIMIT else "max_iterations"
    return (
        f"No gain was proved stable in {result.iterations} iterations. Raise {limit}, "
        f"unless there is no such gain. {narrow}"
    )
