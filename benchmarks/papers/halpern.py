"""Yang, Zhao, Li and Sun: the reactor, the acceleration, the lifting, and other solvers."""

import time
from dataclasses import replace

import numpy as np

from benchmarks.papers.halpern_cases import make_random_plant, make_reactor
from benchmarks.papers.halpern_reference import solve_reference
from benchmarks.report import Report
from solver.admm import Result
from solver.conic import ConeProgram, HalpernSettings, design_h2, solve_cone_program
from solver.conic.h2_program import H2Program
from solver.conic.halpern import Form

PAPER_SAVINGS: dict[Form, str] = {"two_block": "26%", "symmetric_gauss_seidel": "46%"}
# States, inputs and vertices: the five smallest of Table 4.
SMALL_SIZES = ((7, 4, 5), (8, 6, 8), (9, 6, 8), (10, 3, 6), (15, 2, 5))


def run_experiments(report: Report) -> None:
    _report_reactor(report)
    _report_acceleration(report)
    _report_lifting(report)
    _report_other_solvers(report)


def _report_reactor(report: Report) -> None:
    report.start_table(
        "The reactor's guaranteed cost (the paper: 0.571, on vertices that it does not give)",
        *("Vertices", "Form", "Clarabel", "Ours", "Largest difference in gain", "Iterations"),
    )
    for name, factors in (("A", [1.0]), ("0.95 A, 1.05 A", [0.95, 1.05])):
        reference = solve_reference(make_reactor(factors), tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        for form in PAPER_SAVINGS:
            design = design_h2(make_reactor(factors), HalpernSettings(form=form, tolerance=1e-7))
            gain_error = np.abs(design.gain - reference.gain).max()
            report.add_row(
                *(name, form, f"{reference.cost:.6f}", f"{design.cost_bound:.6f}"),
                *(f"{gain_error:.0e}", design.result.iterations),
                met=max(gain_error, abs(design.cost_bound - reference.cost)) <= 1e-4,
            )


def _report_acceleration(report: Report) -> None:
    report.start_table(
        "Mean iterations to 1e-5 on five random plants",
        *("Form", "Relaxed (1.8)", "Halpern", "Saved", "Least and most saved", "The paper"),
    )
    programs = [_build_paper_program(size) for size in SMALL_SIZES]
    for form, paper_value in PAPER_SAVINGS.items():
        halpern = HalpernSettings(form=form)
        runs = [
            [solve_cone_program(program, settings) for program in programs]
            for settings in (replace(halpern, accelerated=False, relaxation=1.8), halpern)
        ]
        relaxed_counts, halpern_counts = np.array(
            [[run.iterations for run in side] for side in runs]
        )
        saved = 1 - halpern_counts / relaxed_counts
        report.add_row(
            *(form, f"{relaxed_counts.mean():.0f}", f"{halpern_counts.mean():.0f}"),
            *(
                f"{1 - halpern_counts.sum() / relaxed_counts.sum():.0%}",
                f"{saved.min():.0%} to {saved.max():.0%}",
            ),
            paper_value,
            met=all(
                relaxed.converged
                and accelerated.converged
                and abs(relaxed.objective / accelerated.objective - 1) < 1e-3
                for relaxed, accelerated in zip(*runs, strict=True)
            ),
        )


def _report_lifting(report: Report) -> None:
    report.start_table(
        "CPU time of the normal equations over that of the lifting, for 200 iterations",
        *("States, inputs, vertices", "Ours", "The paper, for a whole solve"),
    )
    for size, paper_value in (((10, 5, 11), "1.9"), ((20, 10, 11), "11.5 at 30 states")):
        program = _build_paper_program(size)
        (normal, normal_s), (lifted, lifted_s) = (
            _measure_solve(program, HalpernSettings(lifting=lifting, max_iterations=200))
            for lifting in (False, True)
        )
        same = np.allclose(normal.solution[0], lifted.solution[0], atol=1e-6)
        report.add_row(size, f"{normal_s / lifted_s:.1f}", paper_value, met=same)


def _report_other_solvers(report: Report) -> None:
    report.start_table(
        "Ours and SCS at 1e-4, and Clarabel at its default. Times are CPU, as multiples of ours",
        *("States, inputs, vertices", "Iterations", "SCS iterations", "Cost error", "SCS error"),
        *("Our seconds", "SCS time", "The paper's SCS time", "Clarabel time"),
    )
    for size, paper_value in (((7, 4, 5), 4.5), ((15, 2, 5), 8.3), ((24, 6, 8), 19.8)):
        problem = make_random_plant(*size, seed=0)
        result, cpu_s = _measure_solve(_build_paper_program(size), HalpernSettings(tolerance=1e-4))
        scs = solve_reference(problem, "SCS", eps_abs=1e-4, eps_rel=1e-4, max_iters=25_000)
        clarabel = solve_reference(problem, max_threads=1)
        error, scs_error = (abs(cost / clarabel.cost - 1) for cost in (result.objective, scs.cost))
        report.add_row(
            *(size, result.iterations, scs.iterations, f"{error:.0e}", f"{scs_error:.0e}"),
            *(
                f"{cpu_s:.2f}",
                f"{scs.cpu_s / cpu_s:.1f}",
                paper_value,
                f"{clarabel.cpu_s / cpu_s:.1f}",
            ),
            met=result.converged and clarabel.solved and error < 1e-2,
        )


def _build_paper_program(size: tuple[int, int, int]) -> ConeProgram:
    return H2Program(make_random_plant(*size, seed=0), compact=False).program


def _measure_solve(program: ConeProgram, settings: HalpernSettings) -> tuple[Result, float]:
    started_s = time.process_time()
    return solve_cone_program(program, settings), time.process_time() - started_s
