"""Explains a plan's current action in a zone.

A zone that is cooled or heated more than its band requires is storing energy. That lasts until the
zone next reaches that edge of its band, and for some hours more in its mass, so the cause is
searched for in that interval.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike

from building_models.arrays import Array, Mask
from building_models.control.plan import Fan, Plan
from building_models.control.setpoints import compute_running_flow_kg_s
from building_models.site.site import Site
from building_models.thermal.heat_balance import compute_mass_retention, compute_max_reheat_kw
from building_models.times import HOUR_S
from solver.planning import Problem

EDGE_TOLERANCE_K = 0.15  # A zone this close to a band's edge is at that edge.
_TOLERANCE_SHARE = 0.01  # of a rating, a cap or a peak
_PRICE_RISE_SHARE = 0.1

_DRIFT_K = 0.005  # in one step
# The planner's move penalty leaves brief, small flows next to a change in ventilation.
_MAX_EASING_SHARE = 0.2
_SHORT_LOOKAHEAD = timedelta(hours=1)
_MASS_STORAGE_DURATION = timedelta(hours=6)


@dataclass(frozen=True, eq=False)
class PlanAnalysis:
    """A plan with the site and problem that it was made for. Masks are (zones, steps)."""

    site: Site
    plan: Plan
    problem: Problem
    occupied: Mask

    @cached_property
    def low_c(self) -> Array:
        return self._broadcast_to_zones(self.problem.zone_series.comfort_min_c)

    @cached_property
    def high_c(self) -> Array:
        return self._broadcast_to_zones(self.problem.zone_series.comfort_max_c)

    @cached_property
    def rise_k(self) -> Array:
        """How much warmer each zone is at a step's end than at its start."""
        return np.diff(
            self.plan.temp_c, prepend=np.asarray(self.problem.zones.start_temp_c)[:, None]
        )

    @cached_property
    def mass_c(self) -> Array:
        """The temperature of walls and furniture. In a zone with one state, it is the air's."""
        seconds = self.problem.step_h * HOUR_S
        retention = compute_mass_retention(self.site, seconds)
        per_kw = seconds / np.maximum(self.site.thermal.mass_capacity_kj_k, 1e-9)
        gains_kw = self._broadcast_to_zones(self.problem.zone_series.mass_gain_kw)
        temps_c = [np.asarray(self.problem.zones.start_mass_temp_c, np.float64)]
        for air_c, gain_kw in zip(self.plan.temp_c.T, gains_kw.T, strict=True):
            temps_c.append(retention * (temps_c[-1] + gain_kw * per_kw) + (1 - retention) * air_c)
        return np.column_stack(temps_c[1:])

    @cached_property
    def heating(self) -> Mask:
        return self.plan.reheat_kw > _TOLERANCE_SHARE * self.site.boxes.reheat_max_kw[:, None]

    @cached_property
    def extra_flow_share(self) -> Array:
        """Air beyond what ventilation needs, as a share of the box's rating."""
        min_flow = self._broadcast_to_zones(self.problem.zone_series.min_flow_kg_s)
        if self.site.is_practical and self.plan.fans is not None:
            min_flow = compute_running_flow_kg_s(self.site, self.plan.fans > Fan.OFF, min_flow)
        return (self.plan.flow_kg_s - min_flow) / self._max_flow_kg_s

    @cached_property
    def cooling(self) -> Mask:
        above_minimum = self.extra_flow_share > _TOLERANCE_SHARE
        return above_minimum & ~self.heating & (self.plan.temp_c > self._supply_c)

    @cached_property
    def has_air(self) -> Mask:
        return self.plan.flow_kg_s > _TOLERANCE_SHARE * self._max_flow_kg_s

    @cached_property
    def air_is_full(self) -> Mask:
        return self.box_is_open | self.handler_is_full

    @cached_property
    def box_is_open(self) -> Mask:
        return _is_at_limit(self.plan.flow_kg_s, self._max_flow_kg_s)

    @cached_property
    def reheat_is_full(self) -> Mask:
        """Where reheat is at its maximum even at full airflow, or the box has no coil."""
        max_kw = compute_max_reheat_kw(self.site, self._max_flow_kg_s.T, self._supply_c.T).T
        return _is_at_limit(self.plan.reheat_kw, max_kw)

    @cached_property
    def handler_is_full(self) -> Mask:
        full = _is_at_limit(self.plan.handler_flow_kg_s, self.site.plant.max_flow_kg_s[:, None])
        return full[self.site.boxes.handler]

    # The rest are shaped (steps,).

    @cached_property
    def price_per_kwh(self) -> Array:
        return self._broadcast_to_steps(self.problem.tariff.price_per_kwh)

    @cached_property
    def in_event(self) -> Mask:
        return np.isfinite(self._broadcast_to_steps(self.problem.tariff.power_cap_kw))

    @cached_property
    def at_cap(self) -> Mask:
        return _is_at_limit(
            self._billed_kw, self._broadcast_to_steps(self.problem.tariff.power_cap_kw)
        )

    @cached_property
    def at_peak(self) -> Mask:
        """Where more power would increase a demand charge."""
        tariff = self.problem.tariff
        period = self._broadcast_to_steps(tariff.billing_period).astype(np.int64)
        free_kw = np.maximum(tariff.free_peak_kw, tariff.expected_peak_kw) - tariff.peak_margin_kw
        level_kw = np.full(period[-1] + 1, free_kw, np.float64)
        np.maximum.at(level_kw, period, self._billed_kw)
        at_peak = _is_at_limit(self._billed_kw, level_kw[period])
        at_peak &= tariff.demand_charge_per_kw > 0
        for charge in tariff.demand_charges:
            applies = self._broadcast_to_steps(charge.applies) > 0
            free_kw = max(charge.free_peak_kw, charge.expected_peak_kw) - tariff.peak_margin_kw
            at_peak |= applies & _is_at_limit(
                self._billed_kw, self._billed_kw[applies].max(initial=free_kw)
            )
        return at_peak

    def is_priced_above(self, price_per_kwh: float) -> Mask:
        return self.price_per_kwh > price_per_kwh + _PRICE_RISE_SHARE * abs(price_per_kwh)

    @cached_property
    def _billed_kw(self) -> Array:
        tariff = self.problem.tariff
        hvac_kw = self.plan.electric_kw * self._broadcast_to_steps(tariff.peak_weight)
        return hvac_kw + self._broadcast_to_steps(tariff.other_load_kw)

    @cached_property
    def _supply_c(self) -> Array:
        return self.plan.supply_temp_c[self.site.boxes.handler]

    @property
    def _max_flow_kg_s(self) -> Array:
        return self.site.boxes.max_flow_kg_s[:, None]

    def _broadcast_to_zones(self, values: ArrayLike) -> Array:
        return np.broadcast_to(np.asarray(values, np.float64), self.plan.temp_c.shape)

    def _broadcast_to_steps(self, values: ArrayLike) -> Array:
        return np.broadcast_to(np.asarray(values, np.float64), self.plan.electric_kw.shape)


def _is_at_limit(values: Array, limit: Array | float) -> Mask:
    return values >= (1 - _TOLERANCE_SHARE) * limit


class ReasonCause(StrEnum):
    PRICE_RISE = "price_rise"
    OCCUPANCY = "occupancy"
    TIGHTER_BAND = "tighter_band"
    EVENT = "event"
    PEAK = "peak"
    LOAD_AHEAD = "load_ahead"
    CHEAPER_NOW = "cheaper_now"
    EASING = "easing"
    COASTING = "coasting"
    BAND_EDGE = "band_edge"
    OUTSIDE_BAND = "outside_band"
    VENTILATING = "ventilating"
    RESTING = "resting"
    BOX_LIMIT = "box_limit"
    HANDLER_LIMIT = "handler_limit"
    EMPTY = "empty"
    STANDBY = "standby"
    HELD = "held"
    SUSPENDED = "suspended"
    FALLBACK = "fallback"
    OFF = "off"


@dataclass(frozen=True)
class Reason:
    cause: ReasonCause
    text: str  # Times are on the building's clock. It holds no quantity, and so no unit.


OFF = Reason(ReasonCause.OFF, "Off: the building's own controls are in charge")
FALLBACK = Reason(
    ReasonCause.FALLBACK, "No plan is in force, so it gets its comfort band and ventilation"
)
ARRIVED = Reason(ReasonCause.VENTILATING, "Ventilating for people whom the plan did not expect")
STANDBY = Reason(ReasonCause.STANDBY, "Vacant in scheduled hours, so in standby with a wider band")


def explain_override(end: datetime, now: datetime, timezone: ZoneInfo) -> Reason:
    return Reason(
        ReasonCause.HELD, f"Held by an operator until {_format_local_time(end, now, timezone)}"
    )


def explain_handler_setpoint(
    name: str, is_served: bool, held_until: datetime | None, now: datetime, timezone: ZoneInfo
) -> str:
    """Explain `outdoor_air_kg_s` or `duct_pressure_pa` of an air handler that has its range."""
    if held_until is not None:
        return explain_override(held_until, now, timezone).text
    if name == "outdoor_air_kg_s":
        return (
            "What ASHRAE 62.1 requires for the people expected or sensed"
            if is_served
            else "Left to the BMS, since no plan is in force"
        )
    return (
        "The lowest that keeps the most open damper in control, ignoring rogue boxes"
        if is_served
        else "Left to the BMS, since no damper position has been read lately"
    )


def explain_suspension(hazard: str) -> Reason:
    return Reason(
        ReasonCause.SUSPENDED, f"An operator's override is suspended: the air is {hazard}"
    )


def mark_shadow_mode(reason: Reason) -> Reason:
    return Reason(reason.cause, f"In shadow mode, not applied: {_lowercase_first(reason.text)}")


def mark_bms_day(reason: Reason) -> Reason:
    return Reason(
        reason.cause, f"The BMS's day in the trial, not applied: {_lowercase_first(reason.text)}"
    )


def explain_zone(
    analysis: PlanAnalysis, zone: int, now: datetime, measured_outside_k: float = 0.0
) -> Reason:
    """The plan must cover `now`. `measured_outside_k` is negative below the band."""
    return _ZoneExplainer(analysis, zone, now).find_reason(measured_outside_k)


class _ZoneExplainer:
    """Explains one zone's planned trajectory from the current step."""

    def __init__(self, analysis: PlanAnalysis, zone: int, now: datetime) -> None:
        self.analysis, self.zone, self.now = analysis, zone, now
        self.step = analysis.plan.get_step_index(now)
        self.cell = (zone, self.step)
        temp_c = analysis.plan.temp_c[zone]
        self.under_top_k = analysis.high_c[zone] - temp_c
        self.over_bottom_k = temp_c - analysis.low_c[zone]

    def find_reason(self, measured_outside_k: float) -> Reason:
        analysis, cell = self.analysis, self.cell
        heating, cooling = bool(analysis.heating[cell]), bool(analysis.cooling[cell])
        if min(self.under_top_k[self.step], self.over_bottom_k[self.step]) < -EDGE_TOLERANCE_K:
            return self._explain_band_violation(too_warm=self.under_top_k[self.step] < 0)
        if abs(measured_outside_k) > 0:
            return self._explain_deviation(too_warm=measured_outside_k > 0)
        if cooling and self._is_easing():
            return Reason(ReasonCause.EASING, "Changing its airflow gradually, to spare the damper")
        if heating or cooling or self._is_capacity_short():
            return self._explain_conditioning(cooling=not heating)
        if analysis.plan.standby is not None and analysis.plan.standby[cell]:
            return STANDBY
        if not analysis.occupied[cell] and not analysis.has_air[cell]:
            return Reason(ReasonCause.EMPTY, "Empty, and left to drift within its band")
        if coasting := self._explain_coasting(cooled=True) or self._explain_coasting(cooled=False):
            return coasting
        if analysis.has_air[cell]:
            return Reason(
                ReasonCause.VENTILATING, "Ventilating only: it needs no more to stay in its band"
            )
        return Reason(ReasonCause.RESTING, "Within its band, with no need of air or heat")

    def _explain_deviation(self, too_warm: bool) -> Reason:
        """For a zone that is measured outside its band, although the plan has it inside."""
        state, remedy = ("Too warm", "cooling") if too_warm else ("Too cold", "heating")
        if (self.analysis.cooling if too_warm else self.analysis.heating)[self.cell]:
            return Reason(
                ReasonCause.OUTSIDE_BAND, f"{state}: the plan is {remedy} it back to its band"
            )
        return Reason(
            ReasonCause.OUTSIDE_BAND, f"{state}, although the plan expects it in its band"
        )

    def _is_easing(self) -> bool:
        analysis = self.analysis
        stops = self._find_next_step(
            ~analysis.cooling[self.zone], self.step + self._count_steps(_SHORT_LOOKAHEAD)
        )
        small = analysis.extra_flow_share[self.cell] < _MAX_EASING_SHARE
        is_unneeded = (self.under_top_k[self.step :] > EDGE_TOLERANCE_K).all()
        return bool(stops and small and is_unneeded and not analysis.occupied[self.cell])

    def _is_capacity_short(self) -> bool:
        """Return whether the airflow is at its limit and the zone will later be too warm."""
        too_warm = self._find_next_step(self.under_top_k < -EDGE_TOLERANCE_K)
        return bool(
            too_warm and self.analysis.has_air[self.cell] and self._find_active_limit(cooling=True)
        )

    def _explain_band_violation(self, too_warm: bool) -> Reason:
        state = "Too warm" if too_warm else "Too cold"
        if not too_warm and self.analysis.site.boxes.reheat_max_kw[self.zone] == 0:
            return Reason(ReasonCause.BOX_LIMIT, "Too cold, and its box has no reheat")
        if limit := self._find_active_limit(too_warm):
            return Reason(limit.cause, f"{state}, and {limit.text}")
        if self.analysis.at_cap[self.step] and self._uses_power(too_warm):
            return Reason(ReasonCause.EVENT, f"{state}, to keep to the demand-response cap")
        return Reason(
            ReasonCause.OUTSIDE_BAND, f"{state}: the plan finds that cheaper than the remedy"
        )

    def _explain_conditioning(self, cooling: bool) -> Reason:
        verb, limit = "Cooling" if cooling else "Heating", self._find_active_limit(cooling)
        if (self.under_top_k if cooling else self.over_bottom_k)[self.step] <= EDGE_TOLERANCE_K:
            edge = f"{verb} to hold the {'top' if cooling else 'bottom'} of its band"
            reason = Reason(limit.cause if limit else ReasonCause.BAND_EDGE, edge)
        elif ahead := self._explain_preconditioning(cooling):
            reason = Reason(ahead.cause, f"{verb} {ahead.text}")
        elif not limit and (coasting := self._explain_coasting(cooling)):
            reason = Reason(coasting.cause, f"{coasting.text}, with some {verb.lower()}")
        else:
            reason = Reason(ReasonCause.CHEAPER_NOW, f"{verb} early, which costs less than waiting")
        return Reason(reason.cause, f"{reason.text}; {limit.text}") if limit else reason

    def _find_active_limit(self, cooling: bool) -> Reason | None:
        analysis = self.analysis
        if (analysis.box_is_open if cooling else analysis.reheat_is_full)[self.cell]:
            return Reason(ReasonCause.BOX_LIMIT, "at its box's limit")
        if cooling and analysis.handler_is_full[self.cell]:
            return Reason(ReasonCause.HANDLER_LIMIT, "at the air handler's limit")
        return None

    def _explain_preconditioning(self, cooling: bool) -> Reason | None:
        """Return why energy is being stored. Of several causes, the most constraining is chosen."""
        analysis, zone = self.analysis, self.zone
        depletion_step = self._find_next_step(
            (self.under_top_k if cooling else self.over_bottom_k) <= EDGE_TOLERANCE_K
        )
        if depletion_step is None:
            return self._explain_power_cost(cooling, len(self.under_top_k) - 1)
        edge_c = analysis.high_c[zone] if cooling else -analysis.low_c[zone]
        forced = None
        full = (analysis.air_is_full if cooling else analysis.reheat_is_full)[zone, depletion_step]
        if edge_c[depletion_step] < edge_c[depletion_step - 1] - EDGE_TOLERANCE_K:
            forced = self._explain_tighter_band(depletion_step)
            if full or depletion_step - self.step <= self._count_steps(_SHORT_LOOKAHEAD):
                return forced
        elif full:
            text = (
                "early, since it could not otherwise keep up at "
                f"{self._format_step_time(depletion_step)}"
            )
            forced = Reason(ReasonCause.LOAD_AHEAD, text)
        last = depletion_step + self._count_steps(_MASS_STORAGE_DURATION)
        idle = ~(analysis.has_air[zone] | analysis.heating[zone])
        idle[: depletion_step + 1] = False
        last = (self._find_next_step(idle, last) or last + 1) - 1
        reason = self._explain_power_cost(cooling, depletion_step)
        return reason or self._explain_power_cost(cooling, last) or forced

    def _explain_tighter_band(self, step: int) -> Reason:
        occupied = self.analysis.occupied[self.zone]
        if occupied[step] and not occupied[step - 1]:
            return Reason(
                ReasonCause.OCCUPANCY, f"ahead of occupancy at {self._format_step_time(step)}"
            )
        return Reason(
            ReasonCause.TIGHTER_BAND, f"ahead of a tighter band at {self._format_step_time(step)}"
        )

    def _explain_power_cost(self, cooling: bool, last: int) -> Reason | None:
        analysis, step = self.analysis, self.step
        if not self._uses_power(cooling):
            return None
        if not analysis.in_event[step] and self._find_next_step(analysis.at_cap, last) is not None:
            start = self._format_step_time(self._find_next_step(analysis.in_event) or step)
            return Reason(ReasonCause.EVENT, f"ahead of the {start} demand-response event")
        if rise := self._find_next_step(
            analysis.is_priced_above(analysis.price_per_kwh[step]), last
        ):
            return Reason(
                ReasonCause.PRICE_RISE, f"ahead of the {self._format_step_time(rise)} price rise"
            )
        if analysis.in_event[step] and self._find_next_step(analysis.at_cap, last):
            return Reason(ReasonCause.EVENT, "steadily, to keep to the demand-response cap")
        if self._find_next_step(analysis.at_peak, last):
            return Reason(ReasonCause.PEAK, "early, to keep the billing peak down")
        return None

    def _explain_coasting(self, cooled: bool) -> Reason | None:
        """Return a reason if the zone drifts on its thermal mass while power is costly."""
        analysis, step, sign = self.analysis, self.step, 1 if cooled else -1
        stored_k = sign * (analysis.plan.temp_c[self.cell] - analysis.mass_c[self.cell])
        if (
            sign * analysis.rise_k[self.cell] < _DRIFT_K
            or stored_k < 0
            or not self._uses_power(cooled)
        ):
            return None
        text = f"Coasting on stored {'cooling' if cooled else 'heat'}"
        # A zone that will not need the same again has nothing to save.
        needed = (analysis.cooling if cooled else analysis.heating)[self.zone, step:].any()
        if analysis.in_event[step] and (needed or (cooled and analysis.at_cap[step])):
            return Reason(ReasonCause.COASTING, f"{text} during the demand-response event")
        if needed and analysis.is_priced_above(analysis.price_per_kwh.min())[step]:
            return Reason(ReasonCause.COASTING, f"{text} while the price is high")
        return None

    def _uses_power(self, cooling: bool) -> bool:
        return cooling or not self.analysis.site.boxes.burns_gas[self.zone]

    def _find_next_step(self, mask: Mask, last: int | None = None) -> int | None:
        """Return the first later step, up to `last`, at which `mask` is true."""
        offsets = np.flatnonzero(mask[self.step + 1 : None if last is None else last + 1])
        return self.step + 1 + int(offsets[0]) if len(offsets) else None

    def _count_steps(self, duration: timedelta) -> int:
        return max(duration // self.analysis.site.step, 1)

    def _format_step_time(self, step: int) -> str:
        site = self.analysis.site
        return _format_local_time(
            self.analysis.plan.start + step * site.step, self.now, site.timezone
        )


def _format_local_time(time: datetime, now: datetime, timezone: ZoneInfo) -> str:
    """Format `time` as HH:MM, with the date if it is 20 hours or more after `now`."""
    local = time.astimezone(timezone)
    if time - now < timedelta(hours=20):
        return f"{local:%H:%M}"
    return f"{local:%a} {local.day} {local:%b %H:%M}"


def _lowercase_first(text: str) -> str:
    return text[0].lower() + text[1:]
