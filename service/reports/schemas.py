"""Response schemas of reports, bills and timelines. Null means no data, never zero."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from building_models.documents.base import DualUnitModel
from building_models.messages import WithWarnings
from building_models.planning.explanation import ReasonCause
from building_models.units import FAHRENHEIT_DIFFERENCE, THERMS, Unit
from service.plans.schemas import RaisedMinimum

ReportGrouping = Literal["day", "month"]

BASIS = (
    "The saving is a model's estimate, not a measurement. The building's model is run twice on "
    "the measured weather and occupancy: on the setpoints that zoneflow sent, and on thermostats "
    "that hold the comfort band. Only time in which zoneflow was active counts."
)
# Only reports convert these fields. Each SI suffix has its US suffix and unit.
US_REPORT_FIELDS = {
    "gas_kwh": ("gas_therms", THERMS),
    "discomfort_kh": ("discomfort_fh", FAHRENHEIT_DIFFERENCE),
}


class _ReportModel(DualUnitModel):
    @classmethod
    def get_us_alternatives(cls) -> dict[str, tuple[str, Unit]]:
        return {
            name.removesuffix(si_suffix) + us_suffix: (name, unit)
            for name in cls.model_fields
            for si_suffix, (us_suffix, unit) in US_REPORT_FIELDS.items()
            if name.endswith(si_suffix)
        }


class ReportCost(BaseModel):
    """The cost of the whole site or of the HVAC, by `scope`. Fixed charges are in `fixed_cost`."""

    energy: float | None = Field(description="That meter's electricity, and `gas_kw`.")
    demand: float | None = Field(
        description="Charges on the billing period's peaks so far, spread evenly over its hours."
    )
    total: float | None


class ReportCoverage(BaseModel):
    """The share of `hours`, from 0 to 1, that each figure covers. Nothing is scaled up."""

    electric: float
    gas: float
    temperature: float = Field(description="Of the mean zone.")
    price: float = Field(description="For the rest, prices are assumed as they are in a plan.")


class ModelledSaving(_ReportModel):
    """The modelled cost under thermostats minus that under zoneflow. A loss is negative."""

    energy: float
    demand: float
    total: float
    share: float | None = Field(description="Of the model's cost under thermostats.")
    active_hours: float = Field(description="In which zoneflow was active, and zones reported.")
    followed_share: float = Field(description="Of those hours, in which zones kept to setpoints.")
    discomfort_kh: float = Field(description="In the model, under zoneflow.")
    thermostat_discomfort_kh: float


class ReportPeriod(_ReportModel):
    period: str = Field(description="The local day or month, such as 2026-07-01 or 2026-07.")
    start: datetime
    end: datetime
    hours: float = Field(description="The hours elapsed.")
    pending: bool = Field(description="Some days are not computed yet, so there are no figures.")
    cost: ReportCost
    electric_kwh: float | None = Field(description="The HVAC's.")
    gas_kwh: float | None = Field(description="The HVAC's.")
    peak_kw: float | None = Field(description="Of the meter that `scope` names.")
    discomfort_kh: float | None = Field(
        description="Kelvin hours outside the band, over all zones."
    )
    coverage: ReportCoverage | None
    estimated_saving: ModelledSaving | None
    # Last, so that no column of the CSV moves.
    site_kwh: float | None = Field(description="From `site_kw`.")
    site_coverage: float | None = Field(description="The share of `hours` that it covers.")
    scope: Literal["site", "hvac"] = Field(
        description="What `cost` and `peak_kw` cover. It is the same throughout a report."
    )
    hvac_energy_cost: float | None = Field(description="Of `electric_kwh` and `gas_kwh`.")
    stuck_meters: list[str] = Field(description="Their stuck readings count as gaps.")
    currency: str | None = Field(description="`null`, as are costs, if a total has several.")
    fixed_cost: float | None = Field(
        description="The site's bills' `fixed`, prorated to metered days. It is not in `cost`."
    )


class ReportResponse(BaseModel):
    time: datetime = Field(description="The building's current time, at which the figures stop.")
    by: ReportGrouping
    timezone: str
    currency: str | None = Field(description="`null` if the items have several.")
    basis: str = Field(description="How the saving is estimated. Show it beside the figure.")
    pending_days: int = Field(description="Days not computed yet. Poll until it is 0.")
    items: list[ReportPeriod]
    total: ReportPeriod | None


class BilledDemand(BaseModel):
    name: str
    peak_kw: float = Field(description="Within the charge's own hours.")
    billed_kw: float = Field(description="The floor, if that applies and is higher.")
    cost: float


class PeriodBill(WithWarnings):
    """Amounts are null if the period has no `site_kw`."""

    start: datetime
    end: datetime
    energy: float | None = None
    demand: float | None = None
    fixed: float | None = Field(None, description="With whatever makes up the minimum bill.")
    total: float | None = None
    kwh: float | None = None
    peak_kw: float | None = None
    ratchet_floor_kw: float | None = Field(
        None, description="From the ratchets or the minimum billing demand."
    )
    coverage: float = Field(0.0, description="The share of the period that was metered.")
    supply: float | None = Field(None, description="Its part of `energy`, if it is separate.")
    posted_price_kwh: float | None = Field(None, description="Billed at posted prices.")
    complete: bool = Field(
        False, description="False if a charge, price, reading or peak is missing. See `warnings`."
    )
    tariff: str | None = Field(None, description="The name of the one in force.")
    currency: str | None = None
    demand_charges: list[BilledDemand] = Field([])


class BillsResponse(WithWarnings):
    timezone: str
    currency: str | None = Field(description="`null` if the items have several.")
    tariff: str | None = Field(description="The last item's.")
    items: list[PeriodBill] = Field(description="One for each period and rate, oldest first.")
    warnings: list[str] = Field(description="Each period's, after the month that it starts in.")


Values = list[float | None]
JoinedSeries = Annotated[
    Values, Field(description="Measured before `now_step`, and planned from it on.")
]


class TimelinePlan(WithWarnings):
    id: int
    planned_at: datetime
    status: str
    outdated: bool = Field(description="It was made for an earlier version or fit of the building.")
    cost: float = Field(description="Of energy and demand, over the plan's whole horizon.")
    peak_kw: float
    discomfort_kh: float


class EventSpan(BaseModel):
    start: datetime
    end: datetime
    power_cap_kw: float


class TimelineBand(BaseModel):
    min_c: Values
    max_c: Values


class ZoneReason(BaseModel):
    cause: ReasonCause
    text: str = Field(description="For people. Times in it are on the building's clock.")


class TimelineHandler(BaseModel):
    id: str
    supply_temp_c: float | None = Field(description="As a poll has it now.")
    run: Literal[True] | None = Field(description="As a poll has it now.")
    outdoor_air_kg_s: float | None = Field(description="As a poll has it now.")
    duct_pressure_pa: float | None = Field(description="As a poll has it now.")
    reasons: dict[str, str] = Field(
        description="Under `outdoor_air` and `duct_pressure`, if ranged."
    )
    running: bool | None = Field(description="Its last reading of the past hour.")


class TimelineZone(BaseModel):
    id: str
    name: str | None
    outside_k: float | None = Field(
        description="Above the band now in force, or below; 0 if within 0.5 K; null with no "
        "current temperature."
    )
    latest: dict[str, float | None] = Field(description="Some readings of the past hour.")
    setpoints: dict[str, float | bool] = Field(description="As a poll has them now.")
    air_handler: str
    max_flow_kg_s: float
    latest_temp_c: float | None = Field(description="The last valid reading of the past day.")
    latest_at: datetime | None
    reason: ZoneReason = Field(description="Why the zone gets what it does now.")
    occupied: bool | None = Field(description="As a poll has it now.")
    raised_minimum: RaisedMinimum | None = Field(description="From the plan's `raised_minimums`.")
    band: int = Field(description="Its index in `bands`.")
    temp_c: JoinedSeries = Field(description="At each step's end: measured, then planned.")
    flow_percent: JoinedSeries = Field(description="Of `max_flow_kg_s`: measured, then planned.")


class ZoneDetail(BaseModel):
    flow_kg_s: JoinedSeries
    reheat_kw: JoinedSeries
    latest_reheat_kw: float | None = Field(description="From the last readings of the past hour.")
    reheat_max_kw: float
    measured_occupancy: Values
    measured_occupied: Values = Field(description="The `occupied` reading, as 1 or 0.")
    expected_occupancy: Values
    heating_setpoint_c: Values = Field(description="As sent to the BMS, up to the present step.")
    cooling_setpoint_c: Values
    shadow_heating_setpoint_c: Values = Field(description="What would have been sent.")
    shadow_cooling_setpoint_c: Values
    measured_heating_setpoint_c: Values = Field(description="What the box reported.")
    measured_cooling_setpoint_c: Values


class HandlerDetail(BaseModel):
    latest: dict[str, float | None] = Field(description="Some readings of the past hour.")
    supply_temp_c: JoinedSeries
    supply_limits_c: tuple[float, float]
    flow_kg_s: JoinedSeries = Field(description="The sum of its boxes'.")
    outdoor_air_kg_s: JoinedSeries = Field(description="Measured, then the planned minimum.")
    duct_pressure_pa: Values = Field(description="Measured.")
    running: JoinedSeries = Field(description="1 or 0, as read or else by the airflow.")


class TimelineDocument(BaseModel):
    """The past day and the plan ahead."""

    now: datetime = Field(description="The building's current time, which may be simulated.")
    active: bool = Field(description="Whether the BMS is to follow the setpoints.")
    timezone: str
    currency: str | None
    start: datetime
    step_minutes: int
    steps: int
    now_step: int = Field(description="The step that holds `now`.")
    plan: TimelinePlan | None = Field(description="The latest plan, if it covers now.")
    peak_so_far_kw: float = Field(description="In this billing period.")
    billing_start: datetime
    billing_end: datetime
    events: list[EventSpan]
    air_handlers: list[TimelineHandler]
    price_per_kwh: Values = Field(description="Posted or by the tariff, else as the plan assumed.")
    electric_kw: JoinedSeries = Field(description="The HVAC's: measured, then planned.")
    site_kw: JoinedSeries = Field(description="Measured, then planned if the other load is known.")
    outdoor_temp_c: Values = Field(description="Measured where it was, and otherwise forecast.")
    solar_w_m2: Values
    bands: list[TimelineBand] = Field(description="The comfort bands in force. Zones share them.")
    zones: list[TimelineZone] = Field(description="All of them, or the requested one.")
    detail: ZoneDetail | None = Field(description="Of the requested zone.")
    air_handler_detail: HandlerDetail | None = Field(description="Of the requested air handler.")
