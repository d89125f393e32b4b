"""Drift limits |R[t] - R[t - lag]| <= limit, in the z-update of a zone's temperature T.

R is a reference trajectory within the comfort band, and |T - R| is priced as discomfort. So the
limits are convex and soft, and never oppose a return to the band. R is a weighted projection, by
one warm-started sweep of Hildreth's dual coordinate ascent over the active pairs.
"""

from solver.compiled import clip, formula, larger, smaller, stage
from solver.planning.iterate import DriftState, Iterate
from solver.planning.model import Boxes, Drift, Model
from solver.planning.problem import Array
from solver.planning.terminal_boxes import compute_temp_optimum

DRIFT_TOLERANCE_K = 0.01  # A schedule may exceed a limit by this much at no cost.
ACTIVE_MARGIN_K = 0.1  # A pair this near its limit is active in the next round.
MAX_MULTIPLIER = 20.0  # times the discomfort price; bounds the ascent if bands conflict


@formula
def _get_limit_k(drift: Drift, zone: int, lag: int, t: int) -> float:
    """Return the limit, or the gap between the two steps' bands if that is greater."""
    rise_k = drift.low_c[zone, t] - drift.high_c[zone, t - lag]
    fall_k = drift.low_c[zone, t - lag] - drift.high_c[zone, t]
    return larger(drift.limits_k[lag - 1], larger(rise_k, fall_k))


@stage
def select_active_pairs(drift: Drift, state: DriftState, zone: int, lag_count: Array) -> None:
    """List the pairs that have a multiplier or are near their limit. `lag_count` is work space."""
    reference_c, count = state.reference_c[zone], 0
    for t in range(len(reference_c)):
        state.gradient[zone, t] = lag_count[t] = 0.0
    for lag in range(1, len(drift.limits_k) + 1):  # A vectorised pass counts each step's pairs.
        later_c, counts, max_lag = reference_c[lag:], lag_count[lag:], drift.max_lag[zone, lag:]
        multipliers = state.multiplier[zone, lag - 1, lag:]
        threshold_k = drift.limits_k[lag - 1] - ACTIVE_MARGIN_K
        for t in range(len(later_c)):
            is_active = (multipliers[t] != 0.0) | (abs(later_c[t] - reference_c[t]) > threshold_k)
            counts[t] += 1.0 if is_active & (lag <= max_lag[t]) else 0.0
    for t in range(len(reference_c)):
        end = count + int(lag_count[t])
        for lag in range(1, drift.max_lag[zone, t] + 1):
            if count == end:
                break
            multiplier = state.multiplier[zone, lag - 1, t]
            change_k = abs(reference_c[t] - reference_c[t - lag])
            if multiplier != 0.0 or change_k > drift.limits_k[lag - 1] - ACTIVE_MARGIN_K:
                state.active_pairs[zone, count, 0], state.active_pairs[zone, count, 1] = lag, t
                state.gradient[zone, t] += multiplier
                state.gradient[zone, t - lag] -= multiplier
                count += 1
    state.active_count[zone] = count


@stage
def update_temp(model: Model, state: Iterate, zone: int, handler: int, work: Array) -> None:
    """Update R for the last excursion T - R, and then T for that R."""
    drift, steps = model.drift, state.reheat_kw.shape[1]
    optimum_c, sensitivity, target_c = work[:steps], work[steps : 2 * steps], work[2 * steps :]
    gradient, excursion_k = state.drift.gradient[zone], state.drift.excursion_k[zone]
    low_c, high_c = drift.low_c[zone], drift.high_c[zone]
    price = model.boxes.discomfort_price_per_kh[zone]
    for t in range(steps):
        optimum_c[t], sensitivity[t] = compute_temp_optimum(state, zone, handler, t)
        target_c[t] = optimum_c[t] - excursion_k[t] - sensitivity[t] * gradient[t]
    for index in range(state.drift.active_count[zone]):
        lag, t = state.drift.active_pairs[zone, index, 0], state.drift.active_pairs[zone, index, 1]
        first, before = t - lag, state.drift.multiplier[zone, lag - 1, t]
        total, limit_k = sensitivity[t] + sensitivity[first], _get_limit_k(drift, zone, lag, t)
        change_k = clip(target_c[t], low_c[t], high_c[t]) + total * before
        change_k -= clip(target_c[first], low_c[first], high_c[first])
        after = (change_k - clip(change_k, -limit_k, limit_k)) / total
        after = clip(after, -MAX_MULTIPLIER * price, MAX_MULTIPLIER * price)
        state.drift.multiplier[zone, lag - 1, t], move = after, after - before
        gradient[t] += move
        gradient[first] -= move
        target_c[t] -= sensitivity[t] * move
        target_c[first] += sensitivity[first] * move
    for t in range(steps):
        reference_c, threshold_k = clip(target_c[t], low_c[t], high_c[t]), price * sensitivity[t]
        temp_c = clip(reference_c, optimum_c[t] - threshold_k, optimum_c[t] + threshold_k)
        state.temp.box[zone, t], state.drift.reference_c[zone, t] = temp_c, reference_c
        excursion_k[t] = temp_c - reference_c


@stage
def compute_drift_residual(drift: Drift, boxes: Boxes, state: DriftState) -> tuple[float, float]:
    """Return the signed and absolute sums of multiplier * excess over the limit.

    The signed sum includes the cost of the part of |T - R| that is not discomfort.
    """
    signed = magnitude = 0.0
    for zone in range(len(state.active_count)):
        for t in range(state.reference_c.shape[1]):
            reference_c = state.reference_c[zone, t]
            temp_c = reference_c + state.excursion_k[zone, t]
            in_band_c = clip(temp_c, boxes.comfort_min_c[zone, t], boxes.comfort_max_c[zone, t])
            signed += boxes.discomfort_price_per_kh[zone] * abs(in_band_c - reference_c)
        for index in range(state.active_count[zone]):
            lag, t = state.active_pairs[zone, index, 0], state.active_pairs[zone, index, 1]
            multiplier = state.multiplier[zone, lag - 1, t]
            term = multiplier * (state.reference_c[zone, t] - state.reference_c[zone, t - lag])
            term -= abs(multiplier) * _get_limit_k(drift, zone, lag, t)
            signed += term
            magnitude += abs(term)
    return signed, magnitude


@formula
def get_drift_range(drift: Drift, reference_c: Array, zone: int, t: int) -> tuple[float, float]:
    """Return the range of step `t` that the band and the earlier `reference_c` allow."""
    low_c, high_c = drift.low_c[zone, t], drift.high_c[zone, t]
    floor_c, ceiling_c = low_c, high_c
    for lag in range(1, drift.max_lag[zone, t] + 1):
        limit_k = drift.limits_k[lag - 1] + DRIFT_TOLERANCE_K
        floor_c = larger(floor_c, reference_c[t - lag] - limit_k)
        ceiling_c = smaller(ceiling_c, reference_c[t - lag] + limit_k)
    floor_c = smaller(floor_c, high_c)
    return floor_c, larger(ceiling_c, floor_c)


@stage
def compute_drift_excess_k(
    drift: Drift, boxes: Boxes, temp_c: Array, zone: int, reference_c: Array
) -> float:
    """Return the sum of |T - R| that is not discomfort, with R chosen step by step."""
    total = 0.0
    for t in range(len(temp_c)):
        floor_c, ceiling_c = get_drift_range(drift, reference_c, zone, t)
        reference_c[t] = clip(temp_c[t], floor_c, ceiling_c)
        in_band_c = clip(temp_c[t], boxes.comfort_min_c[zone, t], boxes.comfort_max_c[zone, t])
        total += larger(abs(in_band_c - reference_c[t]) - 1e-5, 0.0)  # the simulation's precision
    return total
