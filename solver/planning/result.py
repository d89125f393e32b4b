"""The planner's settings, results and warm start."""

import json
import math
import zlib
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from solver.planning.problem import Array
from solver.planning.validation import ProblemError


@dataclass(frozen=True)
class WarmStart:
    """A solution's last iterate, from which the next solve can start.

    Its content is opaque, and one that does not fit the problem is ignored.
    """

    _arrays: dict[str, NDArray[np.float32]]  # time is the last axis of each

    def shifted(self, steps: int) -> WarmStart:
        """The iterate for a horizon that starts `steps` later."""
        if steps < 0:
            return WarmStart({})
        return WarmStart({name: values[..., steps:] for name, values in self._arrays.items()})

    def to_bytes(self) -> bytes:
        """A checksum, a line of JSON with each array's shape, and then their values."""
        shapes = json.dumps({name: array.shape for name, array in self._arrays.items()}).encode()
        values = (array.astype("<f4", copy=False).tobytes() for array in self._arrays.values())
        content = b"".join([shapes, b"\n", *values])
        return zlib.crc32(content).to_bytes(4) + content

    @classmethod
    def from_bytes(cls, packed: bytes) -> WarmStart:
        """Decode `packed`. Invalid bytes give an empty warm start, and so a cold start."""
        content = packed[4:]
        if not content or zlib.crc32(content).to_bytes(4) != packed[:4]:
            return cls({})
        shapes, _, values = content.partition(b"\n")
        remaining, arrays = np.frombuffer(values, "<f4").astype(np.float32), {}
        for name, shape in json.loads(shapes).items():
            size = math.prod(shape)
            arrays[name], remaining = remaining[:size].reshape(shape), remaining[size:]
        return cls(arrays)


class Status(StrEnum):
    """Why the iteration stopped. Whatever the status, the schedule obeys physics and limits."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    NUMERICAL_ERROR = "numerical_error"


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """Controls, and what the model says they lead to. Costs are totals over the horizon.

    Attributes:
        flow_kg_s: Each zone's airflow, kg/s, shaped (zones, steps) like the next four.
        min_flow_kg_s: Its minimum airflow, kg/s, which includes ventilation at `intake_kg_s`.
        reheat_kw: Each zone's reheat, kW of heat.
        temp_c: Each zone's air temperature at the end of each step, °C.
        mass_temp_c: Its structure's temperature at the end of each step, °C.
        handler_flow_kg_s: Each air handler's airflow, kg/s, shaped (handlers, steps) like the
            next two.
        intake_kg_s: Its setpoint for the minimum outdoor airflow, kg/s.
        supply_temp_c: Each air handler's supply air temperature, °C.
        electric_kw: The HVAC's electric power, kW, shaped (steps,) like the next.
        gas_kw: The HVAC's gas use, kW.
        energy_cost: The cost of that electricity and gas at the tariff's prices.
        demand_cost: The sum of the demand charges, each on site power above its free peak.
        over_cap_cost: The penalty on site power above its cap.
        peak_kw: The highest site power, which is the HVAC's plus the other load, kW.
        discomfort_kh: Kelvin-hours outside the comfort band, summed over zones.
        discomfort_cost: The price put on that discomfort.
        drift_cost: The penalty on temperature changes over 0.01 K beyond the drift limits.
        overload_cost: The penalty on cooling coil and boiler loads over 0.1% beyond capacity,
            which minimum airflows or preheat can force.
    """

    flow_kg_s: Array
    min_flow_kg_s: Array
    reheat_kw: Array
    temp_c: Array
    mass_temp_c: Array
    handler_flow_kg_s: Array
    intake_kg_s: Array
    supply_temp_c: Array
    electric_kw: Array
    gas_kw: Array
    energy_cost: float
    demand_cost: float
    over_cap_cost: float
    peak_kw: float
    discomfort_kh: float
    discomfort_cost: float
    drift_cost: float
    overload_cost: float

    @property
    def objective(self) -> float:
        """The bill plus the penalties on discomfort, drift, overload and passing a power cap."""
        penalties = self.discomfort_cost + self.drift_cost + self.overload_cost + self.over_cap_cost
        return self.energy_cost + self.demand_cost + penalties


@dataclass(frozen=True, kw_only=True)
class Solution[Start = WarmStart]:
    """The best schedule found, and how the search ended.

    Attributes:
        schedule: The plan. It obeys the heat balance and equipment limits whatever the status.
        status: Why the search stopped.
        iterations: The number of iterations that ran.
        seconds: Wall time from the problem's arrays to the plan's, without compilation.
        primal_residual: The priced mismatch between the boxes and the heat balance, as a share of
            the plan's cost. Both residuals are infinite if there is no usable iterate.
        dual_residual: What small moves could still gain, as a share of the plan's cost.
        warm_start: The last iterate, for the next `solve`. It is None after a numerical error, or
            if no iteration ran.
    """

    schedule: Schedule
    status: Status
    iterations: int
    seconds: float
    primal_residual: float
    dual_residual: float
    warm_start: Start | None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """When the planner stops, and how many threads it may use.

    Attributes:
        time_limit_s: The deadline, in seconds from the start of the solve. It is checked every ten
            iterations, and the best schedule so far is then returned.
        max_iterations: The iteration limit. Iterations run ten at a time.
        tolerance: The share of the plan's cost that may be left to gain.
        threads: The thread limit. By default a large building uses every core. The plan is
            the same for any number.
    """

    time_limit_s: float = 30.0
    max_iterations: int = 10_000
    tolerance: float = 7e-4
    threads: int | None = None

    def __post_init__(self) -> None:
        if not self.time_limit_s >= 0:
            raise ProblemError("time_limit_s must be at least 0")
        if not isinstance(self.max_iterations, int) or self.max_iterations < 0:
            raise ProblemError("max_iterations must be a whole number, at least 0")
        if not 0 <= self.tolerance < math.inf:
            raise ProblemError("tolerance must be finite and at least 0")
        if self.threads is not None and not (isinstance(self.threads, int) and self.threads > 0):
            raise ProblemError("threads must be a whole number above 0, or None")
