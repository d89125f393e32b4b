"""Response models for plans."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from building_models.documents.base import DualUnitModel
from building_models.messages import MessageDetail
from solver.planning import Status


class PlanCost(BaseModel):
    """Over the horizon, at real prices, in the tariff's currency."""

    energy: float = Field(description="Electricity and gas.")
    demand: float = Field(description="The charge on any rise above the peak already set.")
    total: float


class SolverReport(BaseModel):
    method: str
    iterations: int
    seconds: float = Field(description="Total time from problem arrays to plan arrays.")


class RaisedMinimum(DualUnitModel):
    scheduled_kg_s: float = Field(description="The box's own `min_flow_kg_s`.")
    raised_to_kg_s: float = Field(description="Its highest minimum over the horizon.")


class RaisedMinimums(BaseModel):
    """The boxes that ventilation takes above their scheduled minimum airflow."""

    zones: dict[str, RaisedMinimum]


class PlanSummary(BaseModel):
    """A plan without its series."""

    id: int
    planned_at: datetime = Field(description="The building's time when the run began.")
    building_version: int = Field(description="The version of the building that was planned.")
    calibration_id: int | None = Field(description="The fit that it was planned with, if any.")
    scheduled: bool = Field(description="Whether this is its step's one scheduled plan.")
    thinned: bool = Field(description="Whether retention has left only this summary.")
    start: datetime = Field(description="The start of the first step.")
    step_minutes: int
    status: Status = Field(description="Why the solver stopped. Equipment limits always hold.")
    warnings: list[str] = Field(description="Assumptions, suspect inputs and unmet targets.")
    warning_details: list[MessageDetail] | None = Field(
        None, description="One for each warning. Left out of thinned and earlier releases' plans."
    )
    raised_minimums: RaisedMinimums | None = Field(
        None, description="Left out of thinned plans, and those of an earlier release."
    )
    cost: PlanCost
    peak_kw: float = Field(description="The highest power over the horizon, with other load.")
    discomfort_kh: float = Field(description="Kelvin-hours outside the band, over all zones.")
    solver: SolverReport


class ZonePlan(DualUnitModel):
    flow_kg_s: list[float]
    reheat_kw: list[float]
    temp_c: list[float] = Field(description="At each step's end.")
    standby: list[bool] | None = Field(
        None, description="Vacant in scheduled hours. Only for a building with `standby_c`."
    )


class HandlerPlan(DualUnitModel):
    flow_kg_s: list[float]
    supply_temp_c: list[float]
    run: list[Literal[True] | None] | None = Field(
        None, description="As in a poll. Left out of plans that an earlier release made."
    )
    outdoor_air_kg_s: list[float | None] | None = Field(
        None, description="As in a poll. Only for a building with `outdoor_air_range_kg_s`."
    )


class PlanDocument(PlanSummary):
    """Series have one value a step, from `start`."""

    electric_kw: list[float] = Field(description="The HVAC's mean power, without other load.")
    zones: dict[str, ZonePlan]
    air_handlers: dict[str, HandlerPlan]


class PlanPage(BaseModel):
    items: list[PlanSummary]
    next: str | None = Field(description="The link to the next page; `null` on the last.")
