"""The planning problem as arrays; docs/design/model.md gives its equations.

A series has time as its last axis: (steps,), (zones, steps) or (handlers, steps). Any field may
be given in a shape that broadcasts to its own, so a constant can be a plain number. Prices may be
in any one currency.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Array = NDArray[np.float64]
type Indices = NDArray[np.int64]

AIR_HEAT_CAPACITY_KJ_KG_K = 1.012


@dataclass(frozen=True, kw_only=True)
class Zones:
    """The zones and their terminal boxes. Each field has one value for each zone.

    Attributes:
        handler: Index of the zone's air handler, from 0. Its length sets the number of zones.
        air_capacity_kj_k: Heat capacity of the air and whatever follows it quickly, kJ/K.
        mass_capacity_kj_k: Heat capacity of the structure, kJ/K. A zone with no mass capacity or
            no mass conductance has only an air temperature.
        outdoor_conductance_kw_k: Conductance from the zone's air to outdoors, kW/K.
        mass_conductance_kw_k: Conductance from the zone's air to its structure, kW/K.
        max_flow_kg_s: The box's maximum airflow, kg/s.
        reheat_max_kw: The reheat coil's capacity, kW of heat; 0 if there is none.
        max_discharge_temp_c: The warmest air that the box may discharge, °C. Leave it infinite for
            heat that needs no supply air, such as a baseboard's.
        electric_per_reheat: Electricity bought for each kW of reheat, kW.
        gas_per_reheat: Gas bought for each kW of reheat, kW.
        discomfort_price_per_kh: The price of one kelvin-hour outside the comfort band.
        start_temp_c: The air temperature at the start of the horizon, °C.
        start_mass_temp_c: The structure's temperature at the start of the horizon, °C.
    """

    handler: ArrayLike
    air_capacity_kj_k: ArrayLike
    mass_capacity_kj_k: ArrayLike = 0.0
    outdoor_conductance_kw_k: ArrayLike
    mass_conductance_kw_k: ArrayLike = 0.0
    max_flow_kg_s: ArrayLike
    reheat_max_kw: ArrayLike = 0.0
    max_discharge_temp_c: ArrayLike = np.inf
    electric_per_reheat: ArrayLike = 1.0
    gas_per_reheat: ArrayLike = 0.0
    discomfort_price_per_kh: ArrayLike
    start_temp_c: ArrayLike
    start_mass_temp_c: ArrayLike


@dataclass(frozen=True, kw_only=True)
class Walls:
    """The walls between zones. Each field has one value for each wall, which is listed once.

    Attributes:
        first_zone: Index of the zone on one side, from 0.
        second_zone: Index of the zone on the other side.
        conductance_kw_k: Conductance between the two zones' air, kW/K.
    """

    first_zone: ArrayLike = ()
    second_zone: ArrayLike = ()
    conductance_kw_k: ArrayLike = ()


@dataclass(frozen=True, kw_only=True)
class Handlers:
    """The air handlers. Each field has one value for each air handler.

    Attributes:
        max_flow_kg_s: Maximum supply airflow, kg/s. Its length sets the number of air handlers.
        fan_kw_at_max_flow: Fan power at that airflow, kW.
        fan_linear_share: The share of that power, 0 to 1, that is proportional to airflow. The
            rest goes with the square of airflow.
        return_air_fraction: The share of the supply air, 0 to 1, that is recirculated.
        min_outdoor_air_kg_s: A fixed outdoor airflow, kg/s. Where positive, it replaces
            `return_air_fraction`.
        electric_per_preheat: Electricity bought for each kW of preheat, kW.
        gas_per_preheat: Gas bought for each kW of preheat, kW. With both at 0, the air handler has
            no preheat coil.
    """

    max_flow_kg_s: ArrayLike
    fan_kw_at_max_flow: ArrayLike
    fan_linear_share: ArrayLike = 0.0
    return_air_fraction: ArrayLike = 0.8
    min_outdoor_air_kg_s: ArrayLike = 0.0
    electric_per_preheat: ArrayLike = 0.0
    gas_per_preheat: ArrayLike = 0.0


@dataclass(frozen=True, kw_only=True)
class ZoneSeries:
    """What each zone gains and requires over time. Each field is shaped (zones, steps).

    Attributes:
        gain_kw: Heat gain to the air from people, equipment and sun, kW.
        mass_gain_kw: Heat gain to the structure, kW. In a zone without one, it goes to the air.
        min_flow_kg_s: Minimum airflow, kg/s. It is cut to the box's maximum, and scaled down where
            an air handler cannot supply the minimums of all its zones.
        comfort_min_c: The comfort band's lower limit at the end of each step, °C.
        comfort_max_c: Its upper limit, °C.
        held_flow_kg_s: Airflow that the plan may not change, kg/s, with NaN where it may.
            Equipment limits still apply.
        held_reheat_kw: The same for reheat, kW.
        outdoor_air_kg_s: The outdoor air requirement Voz of ASHRAE 62.1, kg/s. With airflow m, the
            plan keeps Voz / m <= min(1, 1 + Vou / M - Vou / intake).
            A box that is too small for that opens fully. Where `intake_max_kg_s` is below
            Vou, no zone needs more than 1.5 Voz.
        drift_limited: True where `Problem.drift_limits_k` applies; by default, everywhere. A limit
            joins two times only if every step between them is limited.
    """

    gain_kw: ArrayLike
    mass_gain_kw: ArrayLike = 0.0
    min_flow_kg_s: ArrayLike = 0.0
    comfort_min_c: ArrayLike
    comfort_max_c: ArrayLike
    held_flow_kg_s: ArrayLike | None = None
    held_reheat_kw: ArrayLike | None = None
    outdoor_air_kg_s: ArrayLike | None = None
    drift_limited: ArrayLike | None = None


@dataclass(frozen=True, kw_only=True)
class HandlerSeries:
    """How each air handler may run over time. Each field is shaped (handlers, steps).

    Attributes:
        supply_min_c: The lowest supply air temperature, °C.
        supply_max_c: The highest, °C. Equal limits fix the supply air temperature.
        cooling_cop: Heat that the cooling coil removes for each kW of electricity, kW.
        economizing: True where the economizer runs, so that the coil cools no return air.
        ventilating: True where `min_outdoor_air_kg_s` is taken in. By default that is wherever
            one of the air handler's zones has a minimum airflow.
        intake_min_kg_s: The lowest setpoint for the minimum outdoor airflow, kg/s; 0 by default.
        intake_max_kg_s: The highest, kg/s. The plan takes the least intake in this range that
            ventilates its zones. For an air handler with a positive value in any step, the range
            replaces `min_outdoor_air_kg_s`, `ventilating` and `return_air_fraction`.
        uncorrected_outdoor_air_kg_s: Vou of ASHRAE 62.1, kg/s. By default it is the sum of the
            zones' `outdoor_air_kg_s`.
        max_cooling_kw: The cooling coil's capacity, kW of sensible and latent heat.
        supply_max_change_k: The most that the supply air temperature may differ from that of the
            step before, K. The first step's value is ignored. In a conflict, the range prevails.
    """

    supply_min_c: ArrayLike
    supply_max_c: ArrayLike
    cooling_cop: ArrayLike
    economizing: ArrayLike
    ventilating: ArrayLike | None = None
    intake_min_kg_s: ArrayLike | None = None
    intake_max_kg_s: ArrayLike | None = None
    uncorrected_outdoor_air_kg_s: ArrayLike | None = None
    max_cooling_kw: ArrayLike | None = None
    supply_max_change_k: ArrayLike | None = None


@dataclass(frozen=True, kw_only=True)
class DemandCharge:
    """A charge on one peak, which is the highest site power over the steps where it applies.

    A charge that spans two billing periods has two peaks, so it is given twice.

    Attributes:
        per_kw: The charge for each kW by which the peak passes `free_peak_kw`.
        applies: Whether each step counts toward the peak, shaped (steps,). Any steps may, or none.
        free_peak_kw: The site power that adds nothing to this charge, kW. This is usually the peak
            that has already been set in its hours.
        expected_peak_kw: A peak that is expected later anyway, kW. The plan spends nothing to stay
            below it, but the bill still counts from `free_peak_kw`.
        share: The share of this charge that the plan is steered by, from 0 to 1. It is multiplied
            by the problem's `demand_share`. The schedule's costs count all of the charge.
    """

    per_kw: float
    applies: ArrayLike = True
    free_peak_kw: float = 0.0
    expected_peak_kw: float = 0.0
    share: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Tariff:
    """Prices and limits on the site's power. A field is shaped (steps,) unless it says otherwise.

    Attributes:
        price_per_kwh: The price of a kWh of electricity. It may be negative.
        gas_price_per_kwh: The price of a kWh of gas.
        demand_charge_per_kw: One number: the charge for each kW of a billing period's peak.
        other_load_kw: The site's electric load apart from the HVAC, kW.
        billing_period: Each step's billing period, counting up from 0. Each has its own peak.
        free_peak_kw: For each period, the site power that adds no demand charge, kW. This is
            usually the peak that has already been set.
        expected_peak_kw: For each period, a peak that is expected later anyway, kW. The plan spends
            nothing to stay below it, but the bill still counts from `free_peak_kw`.
        demand_charges: Further charges, each with its own steps and peak. They add to each other
            and to `demand_charge_per_kw`.
        peak_weight: The HVAC's highest draw within a step divided by its mean, for planning.
        peak_margin_kw: One number: the most by which the metered peak may exceed the plan's, kW.
            Over this range below each `free_peak_kw`, the steering charge rises linearly from 0.
        power_cap_kw: A cap on site power, kW; infinite where there is none.
        over_cap_price_per_kwh: One number: the penalty for each kWh above the cap. It steers the
            plan but is no part of the bill. At 0, the cap has no effect.
    """

    price_per_kwh: ArrayLike
    gas_price_per_kwh: ArrayLike = 0.0
    demand_charge_per_kw: float = 0.0
    other_load_kw: ArrayLike = 0.0
    billing_period: ArrayLike = 0
    free_peak_kw: ArrayLike = 0.0
    expected_peak_kw: ArrayLike = 0.0
    demand_charges: Sequence[DemandCharge] = ()
    peak_weight: ArrayLike = 1.0
    peak_margin_kw: float = 0.0
    power_cap_kw: ArrayLike = np.inf
    over_cap_price_per_kwh: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Previous:
    """The plan in force, from this horizon's first step on. The new plan stays near it.

    Attributes:
        flow_kg_s: Its airflows, kg/s, shaped (zones, any number of steps).
        supply_temp_c: Its supply air temperatures, °C, shaped (handlers, that number of steps).
    """

    flow_kg_s: ArrayLike
    supply_temp_c: ArrayLike


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A building, its present state and its forecasts over one horizon.

    Attributes:
        step_h: The length of a step, hours.
        outdoor_temp_c: The outdoor temperature in each step, °C. Its length sets the number of
            steps.
        zones: The zones, their terminal boxes and their present temperatures.
        walls: The walls between zones; none by default.
        handlers: The air handlers.
        zone_series: Each zone's heat gains, comfort band and minimum airflow over time.
        handler_series: Each air handler's supply air limits and efficiency over time.
        tariff: Energy prices, demand charges and any power cap.
        previous: The plan in force, if the new plan should stay near it.
        latent_kj_kg: The heat of drying outdoor air at the cooling coil in each step, kJ/kg.
        calm: A factor on the small penalty for moving airflows and supply air temperatures. At 0
            they move freely; above 1 the plan is smoother and may cost more.
        demand_share: The share of each demand charge that the plan is steered by. The schedule's
            costs count all of it.
        max_gas_kw: The boiler's capacity in each step, kW of gas input to reheat and preheat.
        drift_limits_k: The most that a zone's temperature may change over 1, 2, ... steps, K. The
            distance from a trajectory that obeys them within the band is priced as discomfort, so
            a zone may return to its band at any rate.
        economizer_ventilates: Whether economizer air beyond `intake_max_kg_s` counts as intake.
    """

    step_h: float
    outdoor_temp_c: ArrayLike
    zones: Zones
    walls: Walls = field(default_factory=Walls)
    handlers: Handlers
    zone_series: ZoneSeries
    handler_series: HandlerSeries
    tariff: Tariff
    previous: Previous | None = None
    latent_kj_kg: ArrayLike = 0.0
    calm: float = 1.0
    demand_share: float = 1.0
    max_gas_kw: ArrayLike | None = None
    drift_limits_k: ArrayLike = ()
    economizer_ventilates: bool = True
