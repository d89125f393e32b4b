"""Response models for a poll."""

from datetime import datetime
from enum import StrEnum
from typing import Literal

from pydantic import BaseModel, Field

from building_models.documents.base import DualUnitModel


class SetpointsMode(StrEnum):
    PLAN = "plan"
    STALE = "stale"
    FALLBACK = "fallback"


class ZoneSetpoints(DualUnitModel):
    """Apply the flow and reheat, or give the zone's own loop the two setpoints and the minimum."""

    flow_kg_s: float = Field(description="The plan's, corrected from the latest temperature.")
    reheat_kw: float
    min_flow_kg_s: float
    heating_setpoint_c: float = Field(
        description="At least `safety.deadband_k` below the cooling setpoint."
    )
    cooling_setpoint_c: float
    occupied: bool = Field(
        description="Whether its occupied band and minimum airflow are in force."
    )


class HandlerSetpoints(DualUnitModel):
    supply_temp_c: float
    run: Literal[True] | None = Field(
        description="`true`: run now, even if the BMS's schedule has it off. `null`: leave it to "
        "the BMS."
    )
    outdoor_air_kg_s: float | None = Field(
        description="The minimum outdoor airflow. `null`: leave it to the BMS."
    )
    duct_pressure_pa: float | None = Field(
        description="The duct static pressure. `null`: leave it to the BMS."
    )


class ZoneLimits(DualUnitModel):
    """The zone's occupied band, and its box's minimum airflow."""

    heating_setpoint_c: float
    cooling_setpoint_c: float
    min_flow_kg_s: float


class HandlerLimits(DualUnitModel):
    supply_temp_c: float = Field(description="The design supply temperature.")
    outdoor_air_kg_s: float | None = Field(
        None, description="The design intake. Left out with no `outdoor_air_range_kg_s`."
    )
    duct_pressure_pa: float | None = Field(
        None, description="The top of `duct_pressure_range_pa`, if it is given."
    )


class OccupiedLimits(BaseModel):
    """Bounds on the setpoints that are safe to hold indefinitely in an occupied building."""

    zones: dict[str, ZoneLimits]
    air_handlers: dict[str, HandlerLimits]


class SetpointsDocument(BaseModel):
    """What the BMS should apply now."""

    time: datetime = Field(description="The building's time, as the service has it.")
    mode: SetpointsMode = Field(
        description="`plan`: a current plan. `stale`: an older plan that still covers now. "
        "`fallback`: the comfort band and ventilation flows."
    )
    active: bool = Field(description="When false, the BMS returns to its own control.")
    plan_id: int | None = Field(description="`null` in fallback.")
    plan_age_s: int | None = Field(description="`null` in fallback.")
    valid_until: datetime = Field(
        description="With no newer response by then, the BMS returns to its own control."
    )
    zones: dict[str, ZoneSetpoints]
    air_handlers: dict[str, HandlerSetpoints]
    occupied_limits: OccupiedLimits | None = Field(None, description="Only with `limits=true`.")
