"""The planner: model predictive control of a VAV system by regulated ADMM."""

from solver.planning.planner import compile_kernels, solve
from solver.planning.problem import (
    DemandCharge,
    Handlers,
    HandlerSeries,
    Previous,
    Problem,
    Tariff,
    Walls,
    Zones,
    ZoneSeries,
)
from solver.planning.result import Schedule, Settings, Solution, Status, WarmStart
from solver.planning.simulation import simulate, thermostat
from solver.planning.validation import ProblemError

__all__ = [
    "DemandCharge",
    "HandlerSeries",
    "Handlers",
    "Previous",
    "Problem",
    "ProblemError",
    "Schedule",
    "Settings",
    "Solution",
    "Status",
    "Tariff",
    "Walls",
    "WarmStart",
    "ZoneSeries",
    "Zones",
    "compile_kernels",
    "simulate",
    "solve",
    "thermostat",
]
