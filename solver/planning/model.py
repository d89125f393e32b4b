"""The arrays that kernels take: contiguous, and of full shape."""

from typing import NamedTuple

from solver.planning.problem import Array, Indices

# Represents "no limit": so warm that any non-zero airflow carries any coil's heat.
UNLIMITED_DISCHARGE_C = 1e9


class Network(NamedTuple):
    """The heat balance with the mass temperature eliminated; kW/K unless named otherwise."""

    air_rate: Array  # air capacity / step
    to_mass: Array  # conductance from the air to the mass temperature of the step before
    mass_memory: Array  # share of that temperature that the mass keeps, 0 to 1
    wall_total: Array
    own_total: Array  # air rate + outdoors + to_mass + walls
    start_temp_c: Array
    start_mass_temp_c: Array
    free_heat_kw: Array  # (zones, steps): gains + outdoor conductance * outdoor temperature
    mass_rise_k: Array  # (zones, steps): what the gain on the mass adds to it
    first_wall: Indices  # zone z has the walls first_wall[z] to first_wall[z + 1]
    neighbour: Indices
    wall: Array


class Boxes(NamedTuple):
    """Terminal boxes and the comfort they are to keep."""

    min_flow_kg_s: Array  # these three: (zones, steps)
    comfort_min_c: Array
    comfort_max_c: Array
    max_flow_kg_s: Array
    reheat_max_kw: Array
    max_discharge_temp_c: Array
    electric_per_reheat: Array
    gas_per_reheat: Array
    discomfort_price_per_kh: Array
    held_flow_kg_s: Array  # these two: NaN where free, and with no rows if nothing is held
    held_reheat_kw: Array


class Plant(NamedTuple):
    """Air handlers."""

    first_member: Indices  # air handler a serves member[first_member[a] : first_member[a + 1]]
    member: Indices
    max_flow_kg_s: Array
    fan_linear: Array  # kW per kg/s
    fan_square: Array  # kW per (kg/s)^2
    outdoor_fraction: Array
    electric_per_preheat: Array
    gas_per_preheat: Array
    outdoor_temp_c: Array  # (steps,): of dry air that would load the cooling coil as much
    supply_min_c: Array  # the rest: (handlers, steps)
    supply_max_c: Array
    supply_max_change_k: Array  # with no rows if there is no limit
    intake_min_kg_s: Array
    intake_max_kg_s: Array
    electric_per_cooling: Array
    recirculating: Array  # 0 while economizing, else 1


class Prices(NamedTuple):
    """Series are (steps,)."""

    step_h: float
    electric_per_kwh: Array
    gas_per_kwh: Array
    demand_per_kw: Array  # per demand charge
    other_load_kw: Array
    peak_weight: Array
    free_peak_kw: Array  # these two: per demand charge
    ramp_kw: Array  # above the free peak, over which the marginal charge rises from 0
    cap_kw: Array
    over_cap_per_kwh: float  # 0 if there is no cap
    applies: Array  # (charges, steps): 1 where a step counts toward the peak


class Ventilation(NamedTuple):
    """ASHRAE 62.1's multiple-zone procedure. Arrays have no rows if no zone requires outdoor air.

    The flow ratio is the least airflow that a zone needs for each kg/s of its requirement.
    """

    required_kg_s: Array  # these two: (zones, steps)
    max_flow_kg_s: Array  # the box's maximum, or its held flow
    uncorrected_kg_s: Array  # these three: (handlers, steps)
    max_ratio: Array
    saturation_ratio: Array  # at which the first box is fully open
    counts_economizer: float  # 1 or 0


class Drift(NamedTuple):
    """Limits on temperature changes. If there are none, `limits_k` and `max_lag` are empty."""

    low_c: Array  # these two: the part of the comfort band that the limits allow
    high_c: Array
    limits_k: Array  # for lags of 1, 2, ... steps
    max_lag: Indices  # (zones, steps): the longest limited lag


class Capacities(NamedTuple):
    """An array is empty if it has no finite limit."""

    cooling_kw: Array  # (handlers, steps)
    gas_kw: Array  # (steps,)
    overload_per_kwh: float


class Model(NamedTuple):
    network: Network
    boxes: Boxes
    plant: Plant
    prices: Prices
    ventilation: Ventilation
    drift: Drift
    capacities: Capacities
