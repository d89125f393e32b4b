"""The whole plant's problem and its score, written apart from the product's kernels.

Series are (steps, zones) or (steps, handlers), as in the core case.
docs/design/model.md has the formulas.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.optimize import linprog
from scipy.sparse.linalg import spsolve

from benchmarks.planner.core_case import CP_AIR, Array, Case

DRIFT_TOLERANCE_K, CAPACITY_TOLERANCE = 0.0101, 1.001e-3  # the planner's, with rounding


class MovePrice(NamedTuple):
    """A move from step to step costs weight * huber(move), which is quadratic up to `small`."""

    weight: Array  # these two: per zone or per handler
    small: Array

    def compute_cost(self, values: Array) -> float:
        move = np.abs(np.diff(values, axis=0))
        capped = np.minimum(move, self.small)
        return float((self.weight * capped * (move - capped / 2)).sum())


class Charge(NamedTuple):
    """A demand charge on the highest site power in some steps."""

    per_kw: float
    applies: NDArray[np.bool_]  # per step
    peak_so_far: float = 0.0


@dataclass(frozen=True)
class PracticalTerms:
    """What a practical plan adds to the problem."""

    running: Array  # (steps, handlers): 1 where the fan runs
    fan_cost: float  # of starting and running the fans on that schedule
    flow_moves: MovePrice
    supply_moves: MovePrice


class DriftLimits(NamedTuple):
    limits_k: Array  # for lags of 1, 2, ... steps
    limited: NDArray[np.bool_]  # (steps, zones)

    def build_constraints(self, core: Case) -> tuple[sp.csr_array, Array, Array]:
        """Return D, low and high of low <= D vec(T) <= high, with time as the fastest index.

        The start temperature is clipped to the first band. Redundant limits are omitted.
        """
        steps, zones = self.limited.shape
        start_c = np.clip(core.air_start, core.comfort_low[0], core.comfort_high[0])
        low_c, high_c = (np.vstack([start_c, c]) for c in (core.comfort_low, core.comfort_high))
        identity, rows, offsets, limits = sp.eye_array(steps * zones, format="csr"), [], [], []
        for lag, limit_k in enumerate(self.limits_k[:steps], 1):
            windows = np.lib.stride_tricks.sliding_window_view(self.limited, lag, axis=0)
            span_k = np.maximum(high_c[lag:] - low_c[:-lag], high_c[:-lag] - low_c[lag:])
            first, zone = np.nonzero(windows.all(axis=-1) & (span_k > limit_k))
            index = zone * steps + first - 1
            earlier = sp.diags_array(1.0 * (first > 0)) @ identity[index]
            rows.append(identity[index + lag] - earlier)
            offsets.append(start_c[zone] * (first == 0))
            limits.append(np.full(len(zone), limit_k))
        offset_c, limit = np.concatenate(offsets), np.concatenate(limits)
        return sp.vstack(rows, format="csr"), offset_c - limit, offset_c + limit


@dataclass(frozen=True)
class PlantCase:
    """A core case and the features beyond it."""

    core: Case
    supply_low: Array
    supply_high: Array
    cop: Array  # per step
    mass_gain: Array
    other_load: Array  # per step
    peak_so_far: float = 0.0
    outdoor_air: Array | None = None  # per handler, in place of the return fraction
    discharge_limit: float | None = None
    gas_price: float = 0.0
    reheat_fuel: tuple[float, float] = (1.0, 0.0)  # electricity and gas for a kW of heat
    preheat_fuel: tuple[float, float] = (0.0, 0.0)
    latent: Array | float = 0.0  # per step, kJ/kg of outdoor air
    ventilating: Array | None = None  # by default, wherever some zone has a minimum flow
    practical: PracticalTerms | None = None
    charges: tuple[Charge, ...] = ()  # beside the core's own
    required_air: Array | None = None  # each zone's outdoor air requirement
    intake_max: Array | None = None  # per handler; `outdoor_air` is then the lowest intake
    economizer_ventilates: bool = True  # whether economizer air counts toward the requirement
    drift: DriftLimits | None = None
    max_cooling: Array | None = None  # per handler
    max_gas: float | None = None
    supply_max_change: float | None = None

    @property
    def all_charges(self) -> list[Charge]:
        """Those that can cost anything."""
        own = Charge(self.core.demand_charge, np.ones(len(self.cop), bool), self.peak_so_far)
        return [charge for charge in (own, *self.charges) if charge.per_kw and charge.applies.any()]

    @property
    def coil_outdoor(self) -> Array:
        """(steps, 1): the temperature of dry air that would load the coil as much."""
        return (self.core.outdoor + self.latent / CP_AIR)[:, None]

    @property
    def damper_open(self) -> Array:
        """(steps, handlers): 1 where `outdoor_air` is taken in."""
        needs_air = self.core.flow_min @ self.serves > 0
        return np.asarray(needs_air if self.ventilating is None else self.ventilating, np.float64)

    @property
    def serves(self) -> Array:
        """(zones, handlers): 1 where the handler serves the zone."""
        return np.eye(len(self.core.handler_flow_max))[self.core.handler]


class Controls(NamedTuple):
    flow: Array
    reheat: Array
    supply: Array


def make_plain_case(core: Case) -> PlantCase:
    """The case with no feature in use."""
    steps = len(core.price)
    supply = np.full((steps, len(core.handler_flow_max)), core.supply_temp)
    return PlantCase(core, supply, supply, np.full(steps, core.cop), 0 * core.gain, 0 * core.price)


def make_full_case(core: Case, seed: int = 0) -> PlantCase:
    """Even seeds heat with electricity; odd ones preheat with gas, and every other reheats so."""
    rng = np.random.default_rng(seed)
    base, design_flow = make_plain_case(core), core.flow_max.sum()
    occupancy = (core.flow_min > 0).mean(axis=1)
    other_load = design_flow * (0.5 + 1.5 * occupancy)
    on_mass = rng.uniform(0.1, 0.4) * core.gain * (core.mass_capacity > 0)
    return replace(
        base,
        core=replace(core, gain=core.gain - on_mass),
        supply_high=base.supply_low + np.where(core.outdoor > 21, 0.0, 5.0)[:, None],
        cop=core.cop * (1 - 0.02 * (core.outdoor - 30)),
        mass_gain=on_mass,
        other_load=other_load,
        peak_so_far=float(other_load.max() + rng.uniform(0, 1.5) * design_flow),
        outdoor_air=rng.uniform(0.1, 0.25) * core.handler_flow_max,
        discharge_limit=35.0,
        gas_price=0.3 * float(np.median(core.price)),
        reheat_fuel=(0.0, 1.25) if seed % 4 == 3 else (1.0, 0.0),
        preheat_fuel=(0.0, 1.25) if seed % 2 else (1.0, 0.0),
    )


def compute_handler_loads(
    case: PlantCase, total: Any, cooling: Any, supply: Any, intake: Any
) -> tuple[Any, Any, Any]:
    """For arrays or symbols: the coil's return share, the preheat needed, and the fan's power."""
    core, ones = case.core, np.ones(case.supply_low.shape)
    outdoor_fraction: Any = (1 - core.return_fraction) * ones
    if case.outdoor_air is not None:
        outdoor_fraction = (1 + (total / (intake * ones)) ** 8) ** (-1 / 8) * case.damper_open
    returned = (1 - outdoor_fraction) * ((core.outdoor >= 20)[:, None] * ones)
    preheat = outdoor_fraction * CP_AIR * total * (supply - case.coil_outdoor * ones)
    return (
        returned,
        preheat - (1 - outdoor_fraction) * cooling,
        total**2 * (core.fan_coefficient * ones),
    )


def simulate_temperatures(case: PlantCase, controls: Controls) -> Array:
    """Backward Euler on air and mass together."""
    core, seconds = case.core, 3600 * case.core.step_h
    air_rate, link = core.air_capacity / seconds, sp.diags_array(core.mass_conductance)
    mass_rate = np.where(core.mass_capacity > 0, core.mass_capacity / seconds, 1.0)
    losses = air_rate + core.outdoor_conductance + core.walls.sum(axis=1)
    fixed = sp.block_array([[link - core.walls, -link], [-link, link]])
    state, zones, temps = np.r_[core.air_start, core.mass_start], len(air_rate), []
    for t, outdoor in enumerate(core.outdoor):
        air = CP_AIR * controls.flow[t]
        heat = core.outdoor_conductance * outdoor + core.gain[t] + controls.reheat[t]
        heat += air * controls.supply[t, core.handler]
        matrix = fixed + sp.diags_array(np.r_[losses + air, mass_rate])
        known = np.r_[air_rate, mass_rate] * state + np.r_[heat, case.mass_gain[t]]
        state = spsolve(matrix.tocsc(), known)
        temps.append(state[:zones])
    return np.array(temps)


def compute_ventilation(
    case: PlantCase, controls: Controls, cooling: Array
) -> tuple[Array | None, Array]:
    """Return the least intake that ASHRAE 62.1 allows, and each zone's shortfall in kg/s."""
    if case.required_air is None or case.outdoor_air is None:
        return case.outdoor_air, np.zeros(1)
    core, flow = case.core, np.maximum(controls.flow, 1e-12)
    total, uncorrected = flow @ case.serves, case.required_air @ case.serves
    critical = ((case.required_air / flow)[:, :, None] * case.serves).max(axis=1)
    intake = uncorrected / np.maximum(1 + uncorrected / total - critical, 1e-9)
    highest = case.outdoor_air if case.intake_max is None else case.intake_max
    intake = np.clip(intake, case.outdoor_air, highest)
    return_k = np.maximum(cooling / (CP_AIR * total), 1e-9)  # above the supply air
    economizer = total * return_k / (return_k + np.maximum(controls.supply - case.coil_outdoor, 0))
    economizer *= case.economizer_ventilates & (core.outdoor < 20)[:, None]
    outdoor_air = np.maximum(np.minimum(intake, total), economizer)
    limit = 1 + uncorrected / total - uncorrected / outdoor_air
    return intake, case.required_air - flow * limit[:, core.handler]


def compute_drift(case: PlantCase, temp: Array) -> tuple[float, float]:
    """Return the worst excess of `temp`, clipped to the band, over a limit, and its cost in K.

    That cost is the distance to the nearest trajectory within the band that obeys the limits.
    """
    if case.drift is None:
        return 0.0, 0.0
    low_c, high_c = case.core.comfort_low.ravel("F"), case.core.comfort_high.ravel("F")
    in_band = np.clip(temp.ravel("F"), low_c, high_c)
    matrix, lowest, highest = case.drift.build_constraints(case.core)
    change = matrix @ in_band
    excess_k = float(np.maximum(change - highest, lowest - change).max(initial=0))
    if excess_k <= DRIFT_TOLERANCE_K:
        return excess_k, 0.0
    result = linprog(  # in the moves up and down from `in_band`
        np.ones(2 * temp.size),
        sp.block_array([[matrix, -matrix], [-matrix, matrix]]),
        np.r_[highest - change, change - lowest] + DRIFT_TOLERANCE_K,
        bounds=np.c_[np.zeros(2 * temp.size), np.r_[high_c - in_band, in_band - low_c]],
    )
    return excess_k, float(result.fun)


def score_controls(case: PlantCase, controls: Controls) -> dict[str, float]:
    """The objective, with each demand charge on what the plan adds to its peak, and any breach."""
    core, (flow, reheat, supply) = case.core, controls
    temp, at_zone = simulate_temperatures(case, controls), supply[:, core.handler]
    total, cooling = flow @ case.serves, (CP_AIR * flow * (temp - at_zone)) @ case.serves
    intake, shortfall = compute_ventilation(case, controls, cooling)
    returned, preheat, fan = compute_handler_loads(case, total, cooling, supply, intake)
    lift = np.maximum(case.coil_outdoor - supply, 0)
    coil = (1 - returned) * CP_AIR * total * lift + returned * cooling
    electric, gas = np.outer(case.reheat_fuel, reheat.sum(axis=1)) + np.outer(
        case.preheat_fuel, np.maximum(preheat, 0).sum(axis=1)
    )
    electric += coil.sum(axis=1) / case.cop + fan.sum(axis=1)
    bill = core.step_h * (core.price @ electric + case.gas_price * gas.sum())
    for per_kw, applies, peak_so_far in case.all_charges:
        bill += per_kw * max((electric + case.other_load)[applies].max() - peak_so_far, 0)
    outside = np.maximum(temp - core.comfort_high, 0) + np.maximum(core.comfort_low - temp, 0)
    violations = [core.flow_min - flow, flow - core.flow_max, total - core.handler_flow_max]
    violations += [-reheat, reheat - core.reheat_max]
    violations += [case.supply_low - supply, supply - case.supply_high]
    if case.discharge_limit is not None:
        violations.append(reheat - CP_AIR * flow * (case.discharge_limit - at_zone))
    if case.max_cooling is not None:
        violations.append(coil - (1 + CAPACITY_TOLERANCE) * case.max_cooling)
    if case.max_gas is not None:
        violations.append(gas - (1 + CAPACITY_TOLERANCE) * case.max_gas)
    if case.supply_max_change is not None:
        violations.append(np.abs(np.diff(supply, axis=0)) - case.supply_max_change)
    if terms := case.practical:
        bill += (
            terms.fan_cost
            + terms.flow_moves.compute_cost(flow)
            + terms.supply_moves.compute_cost(supply)
        )
        violations.append(total * (1 - terms.running))
    drift_excess_k, drift_k = compute_drift(case, temp)
    return {
        "drift_excess_k": drift_excess_k,
        "ventilation_shortfall": max(0.0, float((shortfall / core.flow_max).max())),
        "objective": float(bill + core.discomfort_price * core.step_h * (outside.sum() + drift_k)),
        "breach": max(0.0, *(float(excess.max()) for excess in violations)),
    }
