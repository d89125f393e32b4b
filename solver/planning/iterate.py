"""The ADMM state and tuning constants. Series are (zones, steps) unless noted."""

from typing import NamedTuple

from solver.compiled import clip, formula
from solver.planning.problem import AIR_HEAT_CAPACITY_KJ_KG_K as CP
from solver.planning.problem import Array, Indices

type Span = tuple[int, int]  # a half-open range of zones, air handlers or stages

TYPICAL_LIFT_K = 10.0  # zone air above supply air
COOLING_KW_PER_KG_S = CP * TYPICAL_LIFT_K
WORK_HORIZONS = 5
ANCHOR_INTERVAL = 5
ROUND_ITERATIONS = 10  # between penalty updates and checks; a multiple of ANCHOR_INTERVAL


class Split(NamedTuple):
    """One quantity that the boxes and the network each hold a copy of."""

    box: Array  # the boxes' copy
    network: Array  # the copy that obeys the heat balance, or the air handler's limit
    multiplier: Array  # divided by the penalty, so in the quantity's own unit
    anchor: Array  # what the multiplier is regulated toward, in the same unit
    penalty: Array  # price an hour, per unit squared


class Factors(NamedTuple):
    """L D L' of each zone's pentadiagonal matrix, and the work space of its solves."""

    inverse_diagonal: Array
    first_band: Array
    second_band: Array
    heat_gradient: Array  # penalty * (the network's heat - its target)
    temp_move_k: Array
    last_move: Array  # of the sweep before


class HandlerState(NamedTuple):
    """Each air handler's variables, prices and sums over its zones: (handlers, steps).

    A sensitivity is a quantity's change in one iteration, per unit change of its price.
    """

    supply_temp_c: Array
    supply_move_k: Array
    outdoor_share: Array  # these two: the outdoor fraction f of the airflow M, and d(f M)/dM
    marginal_share: Array
    preheat_weight: Array  # multiplier of max(need, 0): 0 with the coil off, 1 with it on
    preheat_extrapolated: Array  # that weight, extrapolated along its last move
    preheat_gain: Array
    flow_price: Array
    capacity_price: Array  # the part of the flow price that is due to the air handler's limit
    cooling_price: Array
    flow_kg_s: Array
    cooling_kw: Array
    target_flow_kg_s: Array  # sum of the flow targets
    flow_sensitivity: Array  # sum of 1 / flow penalty
    heat_sensitivity: Array  # sum of 1 / heat penalty
    supply_slope: Array  # the boxes' cost per kelvin of supply temperature
    supply_stiffness: Array  # its curvature
    electric_kw: Array  # these two: the air handler's and its boxes' reheat together
    electric_sensitivity: Array
    gas_kw: Array  # these two: the same for gas
    gas_sensitivity: Array
    supply_sensitivity: Array
    rate_price: Array  # multiplier of the limit on the supply temperature's change
    rate_extrapolated: Array
    coil_adder_per_kwh: Array  # multiplier of the cooling coil's capacity
    coil_extrapolated: Array
    intake_kg_s: Array
    flow_ratio: Array  # the least airflow that a zone needs for each kg/s of its requirement
    ratio_gradient: Array  # the cost's derivative in the logarithm of that ratio
    ventilation_flow_kg_s: Array  # what the ventilation prices add to the sum of flow targets
    ventilation_flow_price: Array  # these three: ventilation's cost per unit of M, Q and Ts
    ventilation_cooling_price: Array
    ventilation_supply_price: Array


class PeakState(NamedTuple):
    """Shaped (steps,) unless noted."""

    adder_per_kwh: Array  # the demand charges, spread over the steps that set their peaks
    price_per_kwh: Array  # of electricity, with the adder
    site_kw: Array
    step_size: Array
    cap_adder_per_kwh: Array  # what it takes to keep a step under its power cap
    step_gain: Array
    adder_move: Array  # the last move of both adders together
    part_per_kwh: Array  # (charges, steps): each charge's part of the adder


class BoilerState(NamedTuple):
    """Shaped (steps,)."""

    adder_per_kwh: Array  # multiplier of the boiler's capacity
    price_per_kwh: Array  # of gas, with the adder
    gas_kw: Array
    step_size: Array


class DriftState(NamedTuple):
    """Except for `gradient`, arrays have no rows if there are no drift limits."""

    gradient: Array  # sum of the multipliers of a step's pairs, with their signs
    reference_c: Array  # the trajectory that obeys the limits
    excursion_k: Array  # the boxes' temperature minus that trajectory
    multiplier: Array  # (zones, lags, steps): of T[t] - T[t - lag]
    active_pairs: Indices  # (zones, lags * steps, 2): the lag and step of each pair in use
    active_count: Indices  # (zones,)


class Smoothing(NamedTuple):
    """Prices on a control's moves, one row a zone or an air handler."""

    weight: Array  # per row: price an hour, per unit squared of a move from the step before
    unit_weight: Array  # that weight for an energy cost of 1 an hour
    huber_threshold: Array  # per row: the price is quadratic up to this move, and linear beyond
    previous: Array  # the plan in force
    previous_share: Array  # (steps,): weight of a move from that plan, relative to `weight`


class Iterate(NamedTuple):
    temp: Split
    heat: Split  # u = reheat - cp * flow * (temperature - supply temperature)
    flow: Split
    reheat_kw: Array
    factors: Factors
    air: HandlerState
    peak: PeakState
    flow_smoothing: Smoothing
    supply_smoothing: Smoothing
    ventilation_price: Array  # multiplier of flow >= flow ratio * outdoor air requirement
    drift: DriftState
    boiler: BoilerState


class ThreadPartition(NamedTuple):
    """One thread's part of the building."""

    zones: Span
    handlers: Span
    work: Array  # WORK_HORIZONS horizons long, and two more


class Scales(NamedTuple):
    """The prices that a round's penalties and smoothing weights are proportional to."""

    price_floor: float  # of heat, per kWh
    cost_per_h: float  # of the plan's energy


class GainRule(NamedTuple):
    """Adapts the gain on one variable's step size to the signs of its moves, as Rprop does."""

    growth: float  # after two moves in one direction
    decay: float  # after a reversal
    min_gain: float
    max_gain: float


@formula
def adapt_gain(rule: GainRule, gain: float, move: float, last_move: float) -> float:
    """Return the next gain. That of a variable at rest returns to 1."""
    product = move * last_move
    target = rule.max_gain if product > 0.0 else 1.0
    target = rule.min_gain if product < 0.0 else target
    return clip(target, rule.decay * gain, rule.growth * gain)


class Tuning(NamedTuple):
    """The iteration's constants. docs/design/solver.md says how they were chosen."""

    relaxation: float = 1.2
    regulation: float = 0.1  # share of a multiplier's distance from its anchor that is dropped

    # Heat penalty = a price for heat / the box's maximum cooling. That price is the larger of:
    energy_price_weight: float = 0.32  # times the mean price of electricity,
    adder_weight: float = 4.2  # plus this times the mean peak adder;
    multiplier_weight: float = 2.5  # or this times the heat multiplier,
    multiplier_spread: float = 0.8  # which fades by this share a step to either side.
    flow_price_weight: float = 0.06  # the flow multiplier's worth beside the heat multiplier's
    flow_weight: float = 100.0  # flow penalty / heat penalty, K^2
    smoothing_floor: float = 12.0  # least flow penalty / smoothing weight, for its gradient step
    temp_weight: float = 0.27
    min_temp_weight: float = 0.05
    # Factors on the penalty of a variable that is at an active limit.
    held_temp: float = 100.0
    held_heat: float = 3.5
    held_flow: float = 2.4
    held_drift: float = 30.0
    held_box: float = 1.0  # on T and u, where T, flow and reheat are all at limits
    max_penalty_rise: float = 25.0  # these two: factors on a penalty, at one update
    max_penalty_fall: float = 0.05
    # The network's proximal term bounds its neighbours' moves with this share of a conductance.
    wall_cover: float = 0.3

    # Dual steps, as shares of 1 / sensitivity: how far a quantity moves for a change in its price.
    # A lead prices the next step by this share of the multiplier's last move, as damping.
    peak_step: float = 0.5
    peak_lead: float = 0.45
    peak_step_memory: float = 0.9
    preheat_step: float = 0.5
    preheat_lead: float = 1.0
    intake_stiffness: float = 1.0  # the intake's proximal weight, times the flow sensitivity
    rate_step: float = 0.4
    coil_step: float = 0.5
    boiler_step: float = 0.5
    capacity_lead: float = 0.45
    supply_step: float = 0.12
    supply_drag: float = 0.6  # stiffness per unit of flow and price, 1/K
    peak_gain: GainRule = GainRule(growth=1.1, decay=0.6, min_gain=1.0, max_gain=60.0)
    preheat_gain: GainRule = GainRule(growth=1.2, decay=0.5, min_gain=0.2, max_gain=10.0)
    # What each way of shedding load adds to a sensitivity.
    fan_sensitivity: float = 0.45
    min_sensitivity: float = 0.015
    supply_sensitivity: float = 0.17
    preheat_sensitivity: float = 0.2
    preheat_peak_sensitivity: float = 0.15
    preheat_gas_sensitivity: float = 0.3

    # Jitter's price, in shares of the bill, for moves measured in shares of a control's range.
    flow_smoothing: float = 0.3
    supply_smoothing: float = 0.2
    small_move: float = 0.1
    plan_smoothing: float = 1.0  # weight of a move from the previous plan, beside one in time

    # The search sets these three.
    sweeps: int = 1
    preheat_relaxation: float = 0.0
    intake_factor: float = 1.0

    # The aggressive phase. Where the flow is at a limit, m T is linear, and free variables reach
    # their limits sooner with the penalty reduced by these factors.
    linear_temp: float = 0.3
    linear_heat: float = 0.1
    extra_relaxation: float = 0.4

    def to_damped(self) -> Tuning:
        """Return a copy with no reduced penalties and no extra over-relaxation."""
        return self._replace(linear_temp=1.0, linear_heat=1.0, extra_relaxation=0.0)
