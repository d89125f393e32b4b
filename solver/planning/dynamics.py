"""The ADMM x-update: least squares on each zone's temperature T and heat u, on the heat balance.

With V[t] = memory V[t-1] + T[t], T is a two-tap and u a three-tap filter of V, so the update is one
pentadiagonal solve for each zone. Neighbours enter by their last iterate and its gradient; strongly
coupled zones take several sweeps with momentum. Arrays are (zones, steps).
"""

from typing import NamedTuple

from solver.compiled import formula, stage, step
from solver.planning.iterate import Factors, Span, Split, Tuning
from solver.planning.model import Network
from solver.planning.problem import Array

# What earlier columns subtract from a column's diagonal and first band, and from the next diagonal.
type _Updates = tuple[float, float, float]

MOMENTUM_LAG = 2.5  # 1 diverges


class NetworkState(NamedTuple):
    """The x-update's part of the iterate. A stage's compilation time grows with its arguments."""

    temp: Split
    heat: Split
    factors: Factors


@formula
def _compute_heat_taps(network: Network, zone: int) -> tuple[float, float, float]:
    """u[t] = taps . (V[t], V[t-1], V[t-2]), neighbours and constants aside."""
    memory, own, air = network.mass_memory[zone], network.own_total[zone], network.air_rate[zone]
    return own, -own * memory - air - network.to_mass[zone] * (1.0 - memory), air * memory


@step
def compute_required_heat(network: Network, temp_c: Array, heat_kw: Array) -> None:
    """Write to `heat_kw` the heat u = B T - b that makes each zone follow `temp_c` (°C)."""
    zones, steps = temp_c.shape
    for zone in range(zones):
        air_c, mass_c = network.start_temp_c[zone], network.start_mass_temp_c[zone]
        memory = network.mass_memory[zone]
        for t in range(steps):
            stored_kw = network.air_rate[zone] * air_c + network.to_mass[zone] * mass_c
            air_c = temp_c[zone, t]
            heat_kw[zone, t] = (
                network.own_total[zone] * air_c - stored_kw - network.free_heat_kw[zone, t]
            )
            mass_c = memory * mass_c + (1.0 - memory) * air_c + network.mass_rise_k[zone, t]
        subtract_neighbours(network, zone, temp_c, heat_kw)


@formula
def subtract_neighbours(network: Network, zone: int, values: Array, out: Array) -> None:
    """out[zone] -= sum_j Gij values[j]."""
    end = network.first_wall[zone + 1]
    for wall in range(network.first_wall[zone], end, 2):  # two walls a pass
        one, two = network.neighbour[wall], network.neighbour[min(wall + 1, end - 1)]
        to_one, to_two = network.wall[wall], network.wall[wall + 1] if wall + 1 < end else 0.0
        for t in range(out.shape[1]):
            out[zone, t] -= to_one * values[one, t] + to_two * values[two, t]


@stage
def factorize_network(network: Network, state: NetworkState, tuning: Tuning, zones: Span) -> None:
    """Factor F' (temp penalty + proximal) F + (1 + s) B' (heat penalty) B for each zone.

    F and B hold the taps of T and u. The share s and the proximal term cover the neighbours'
    simultaneous moves, by (a + b)^2 <= (1 + s) a^2 + (1 + 1/s) b^2 with s = walls / own total.
    """
    factors, heat_penalty = state.factors, state.heat.penalty
    steps = heat_penalty.shape[1]
    for zone in range(*zones):
        weight = factors.inverse_diagonal[zone]
        for t in range(steps):
            weight[t] = state.temp.penalty[zone, t]
        for wall in range(network.first_wall[zone], network.first_wall[zone + 1]):
            other = network.neighbour[wall]
            proximal_weight = network.wall[wall] * (
                network.wall_total[other] + tuning.wall_cover * network.own_total[other]
            )
            for t in range(steps):
                weight[t] += proximal_weight * heat_penalty[other, t]
        now, last, older = _compute_heat_taps(network, zone)
        memory = network.mass_memory[zone]
        inflation = 1.0 + network.wall_total[zone] / (tuning.wall_cover * network.own_total[zone])
        for t in range(steps):
            next_temp = weight[t + 1] if t + 1 < steps else 0.0
            next_heat = inflation * heat_penalty[zone, t + 1] if t + 1 < steps else 0.0
            later_heat = inflation * heat_penalty[zone, t + 2] if t + 2 < steps else 0.0
            diagonal = (
                weight[t]
                + memory * memory * next_temp
                + inflation * heat_penalty[zone, t] * now * now
            )
            weight[t] = diagonal + next_heat * last * last + later_heat * older * older
            factors.first_band[zone, t] = (
                next_heat * now + later_heat * older
            ) * last - memory * next_temp
            factors.second_band[zone, t] = later_heat * now * older
    _factorize_ldl(factors, zones)


@formula
def _eliminate_column(factors: Factors, zone: int, t: int, updates: _Updates) -> _Updates:
    """Overwrite column `t` of a zone's bands with L D L', and return the next column's updates."""
    inverse = 1.0 / (factors.inverse_diagonal[zone, t] - updates[0])
    first, second = factors.first_band[zone, t] - updates[1], factors.second_band[zone, t]
    factors.inverse_diagonal[zone, t] = inverse
    factors.first_band[zone, t], factors.second_band[zone, t] = first * inverse, second * inverse
    return (
        updates[2] + first * first * inverse,
        first * second * inverse,
        second * second * inverse,
    )


@formula
def _factorize_ldl(factors: Factors, zones: Span) -> None:
    """Factorise up to three zones at once, so that their divisions overlap."""
    for zone in range(zones[0], zones[1], 3):
        one = two = three = (0.0, 0.0, 0.0)
        for t in range(factors.first_band.shape[1]):
            one = _eliminate_column(factors, zone, t, one)
            if zone + 1 < zones[1]:
                two = _eliminate_column(factors, zone + 1, t, two)
            if zone + 2 < zones[1]:
                three = _eliminate_column(factors, zone + 2, t, three)


@step
def _compute_descent_direction(network: Network, state: NetworkState, zone: int) -> None:
    """Write the negative gradient in V to `temp_move_k`."""
    temp, heat_gradient, out = state.temp, state.factors.heat_gradient, state.factors.temp_move_k
    steps = out.shape[1]
    for t in range(steps):
        residual_k = temp.network[zone, t] - temp.box[zone, t] + temp.multiplier[zone, t]
        out[zone, t] = temp.penalty[zone, t] * residual_k
    subtract_neighbours(network, zone, heat_gradient, out)
    now, last, older = _compute_heat_taps(network, zone)
    memory = network.mass_memory[zone]
    row, heat = out[zone], heat_gradient[zone]
    for t in range(steps - 2):
        row[t] = (
            memory * row[t + 1] - row[t] - now * heat[t] - last * heat[t + 1] - older * heat[t + 2]
        )
    if steps > 1:
        t = steps - 2
        row[t] = memory * row[t + 1] - row[t] - now * heat[t] - last * heat[t + 1]
    row[steps - 1] = -row[steps - 1] - now * heat[steps - 1]


@formula
def _solve_pair(factors: Factors, one: int, two: int) -> None:
    """Solve L D L' x = b in place for two zones at once, so their recurrences overlap."""
    rows, steps = factors.temp_move_k, factors.temp_move_k.shape[1]
    first, second, inverse = factors.first_band, factors.second_band, factors.inverse_diagonal
    x_one, x_two, later_one, later_two = rows[one, 0], rows[two, 0], 0.0, 0.0
    for t in range(steps - 1):
        next_one = rows[one, t + 1] - later_one - first[one, t] * x_one
        next_two = rows[two, t + 1] - later_two - first[two, t] * x_two
        rows[one, t], rows[two, t] = x_one * inverse[one, t], x_two * inverse[two, t]
        later_one, later_two = second[one, t] * x_one, second[two, t] * x_two
        x_one, x_two = next_one, next_two
    next_one, next_two = x_one * inverse[one, steps - 1], x_two * inverse[two, steps - 1]
    rows[one, steps - 1], rows[two, steps - 1] = next_one, next_two
    later_one = later_two = 0.0
    for t in range(steps - 2, -1, -1):
        x_one = rows[one, t] - second[one, t] * later_one - first[one, t] * next_one
        x_two = rows[two, t] - second[two, t] * later_two - first[two, t] * next_two
        later_one, next_one, later_two, next_two = next_one, x_one, next_two, x_two
        rows[one, t], rows[two, t] = x_one, x_two


@step
def _apply_network_step(network: Network, state: NetworkState, zone: int) -> None:
    """Turn the move of V into moves of the zone's own temperature and heat."""
    now, last, older = _compute_heat_taps(network, zone)
    memory, move_k = network.mass_memory[zone], state.factors.temp_move_k[zone]
    temp_c, heat_kw = state.temp.network[zone], state.heat.network[zone]
    last_v = older_v = 0.0
    for t in range(len(move_k)):
        v = move_k[t]
        move_k[t] = v - memory * last_v
        temp_c[t] += move_k[t]
        heat_kw[t] += now * v + last * last_v + older * older_v
        older_v, last_v = last_v, v


@formula
def _add_momentum(factors: Factors, zone: int, sweep: int) -> None:
    momentum = sweep / (sweep + MOMENTUM_LAG)
    for t in range(factors.temp_move_k.shape[1]):
        move = factors.temp_move_k[zone, t] + momentum * factors.last_move[zone, t]
        factors.temp_move_k[zone, t] = factors.last_move[zone, t] = move


@stage
def update_network(
    network: Network, state: NetworkState, tuning: Tuning, sweep: int, zones: Span
) -> None:
    """Run one sweep over `zones`. Their neighbours' heat must be updated afterwards."""
    for one in range(zones[0], zones[1], 2):
        two = min(one + 1, zones[1] - 1)
        for zone in range(one, two + 1):
            _compute_descent_direction(network, state, zone)
        _solve_pair(state.factors, one, two)
        for zone in range(one, two + 1):
            if sweep < tuning.sweeps - 1:  # a plain last sweep takes back any overshoot
                _add_momentum(state.factors, zone, sweep)
            _apply_network_step(network, state, zone)


@formula
def update_heat_gradient(heat: Split, gradient: Array, zone: int, t: int) -> None:
    residual_kw = heat.network[zone, t] - heat.box[zone, t] + heat.multiplier[zone, t]
    gradient[zone, t] = heat.penalty[zone, t] * residual_kw


@stage
def apply_neighbour_moves(network: Network, state: NetworkState, zones: Span) -> None:
    """Between sweeps, update the heat of `zones` for their neighbours' temperature moves."""
    for zone in range(zones[0], zones[1]):
        subtract_neighbours(network, zone, state.factors.temp_move_k, state.heat.network)
        for t in range(state.heat.box.shape[1]):
            update_heat_gradient(state.heat, state.factors.heat_gradient, zone, t)
