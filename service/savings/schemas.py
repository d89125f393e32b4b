"""Response schemas of the expected saving, readiness and trials."""

import datetime as dt
from datetime import datetime
from enum import StrEnum
from typing import Literal

from pydantic import BaseModel, Field

from building_models.documents.base import DualUnitModel
from building_models.messages import WithWarnings
from service.alerts.schemas import HeartbeatStatuses

Values = list[float | None]


class ScenarioCost(BaseModel):
    energy: float
    demand: float = Field(description="What the HVAC adds, by the days' share of the period.")
    total: float


class ScenarioSeries(DualUnitModel):
    """A value a step. Temperatures are means over the zones or air handlers."""

    electric_kw: Values
    gas_kw: Values
    temp_c: Values
    flow_kg_s: Values
    supply_temp_c: Values


_UNDOCUMENTED = (
    "The part of the HVAC's that `hvac_ratio` implies beyond these zones. None is saved."
)


class ScenarioResult(BaseModel):
    cost: ScenarioCost
    electric_kwh: float
    gas_kwh: float = Field(description="The modelled HVAC's.")
    other_gas_kwh: float = Field(0, description="The rest of the gas meter's load, as modelled.")
    undocumented_electric_kwh: float = Field(0, description=_UNDOCUMENTED)
    undocumented_gas_kwh: float = Field(0, description=_UNDOCUMENTED)
    peak_kw: float = Field(description="The site's, where the other load is known.")
    discomfort_kh: float = Field(description="In occupied zones.")
    series: ScenarioSeries


class SavingRange(BaseModel):
    """A saving with its 90% interval. A loss is negative."""

    cost: float
    cost_low: float
    cost_high: float
    share: float | None = Field(description="`null` unless the baseline matches the meters.")
    share_low: float | None
    share_high: float | None


class SavingMeasures(BaseModel):
    """What each measure saves once those above it are adopted. They sum to the saving."""

    schedule: float = Field(description="The document's hours and bands, and standby.")
    minimum_airflow: float
    outdoor_air: float = Field(description="0 without `outdoor_air_range_kg_s`.")
    supply_air_reset: float
    duct_pressure: float = Field(description="0 without `duct_pressure_range_pa`.")
    load_shifting: float = Field(description="Early starts, preconditioning and peak shaving.")


class SavingMargins(BaseModel):
    """The interval's half-width from each error alone. They add in quadrature."""

    parameters: float
    forecasts: float
    model: float


class CostSaving(SavingRange):
    energy: SavingRange = Field(description="Of the energy charges alone.")
    measures: SavingMeasures
    margins: SavingMargins
    ventilation_cost: float = Field(
        description="Of required airflow that the BMS did not give. The saving is net of it."
    )
    discomfort_change_kh: float = Field(description="Positive if zoneflow has more.")


class MeterComparison(BaseModel):
    """A meter beside the baseline's model of it, which includes the other load."""

    metered_kwh: float
    modelled_kwh: float
    hvac_ratio: float = Field(description="Above 1 if the meter serves more than these zones.")
    nmbe_percent: float
    daily_cv_rmse_percent: float


class SavingEstimate(WithWarnings):
    basis: str
    start: datetime
    end: datetime
    step_minutes: int
    calibration_id: int | None = Field(description="The fit that both sides were run on.")
    currency: str | None
    bms: ScenarioResult = Field(description="The model, run as the logs show.")
    plan: ScenarioResult = Field(description="The model, run by zoneflow.")
    saving: CostSaving
    meters: dict[str, MeterComparison] = Field({}, description="By reading field.")
    metered_electric_kw: Values = Field(description="For comparison; no figure is made from it.")


class ExpectedSaving(BaseModel):
    status: Literal["running", "done", "too_little_data", "failed"]
    progress: float = 0
    missing: list[str] = Field([], description="Why there is no estimate.")
    estimate: SavingEstimate | None = None


class ReadinessCheck(BaseModel):
    name: Literal[
        "zones",
        "weather",
        "hours",
        "ventilation",
        "tariff",
        "calibration",
        "readings",
        "bms",
        "heartbeats",
        "alerts",
    ]
    ready: bool
    text: str = Field(description="The current state, and the remedy if it is not ready.")


class ReadinessResponse(BaseModel):
    ready: bool
    checks: list[ReadinessCheck]
    heartbeats: HeartbeatStatuses | None = Field(
        description="`null` unless a BACnet client reports them."
    )


Meter = Literal["site_kw", "electric_kw"]
Verdict = Literal["no_trial", "pending", "too_few_days", "no_gas_data", "unclear", "saving", "loss"]


class TrialSummary(BaseModel):
    number: int = Field(description="Counts the building's trials from 1.")
    running: bool = Field(description="Whether the building is in `trial` mode, on this schedule.")
    seed: int
    drawn_at: dt.datetime
    first_day: dt.date
    timezone: str = Field(description="Of its days: the building's when the schedule was drawn.")


class TrialScheduleDay(BaseModel):
    date: dt.date
    start: dt.datetime
    end: dt.datetime
    on: bool = Field(description="True if zoneflow controls, and false if the BMS does.")
    washout: bool = Field(description="Not counted, since heat is carried over from a switch.")


class TrialScheduleResponse(BaseModel):
    time: dt.datetime = Field(description="The building's current time.")
    trial: TrialSummary | None = Field(description="`null` if there has never been one.")
    items: list[TrialScheduleDay]


class TrialDayFlag(StrEnum):
    WASHOUT = "washout"
    OUT_OF_TRIAL = "out_of_trial"
    GAP = "gap"
    NO_WEATHER = "no_weather"
    EVENT = "event"
    OTHER_CURRENCY = "other_currency"
    INTERRUPTED = "interrupted"
    OVERRIDE = "override"
    NOT_FOLLOWED = "not_followed"


class SavingsDay(DualUnitModel):
    """Figures are for 24 hours, and `null` where too little was measured."""

    date: dt.date
    on: bool
    counted: bool
    flags: list[TrialDayFlag] = Field(
        description="A day is left out for `washout`, `out_of_trial`, `gap`, `no_weather`, `event` "
        "or `other_currency`. It still counts with `interrupted`, `override` or `not_followed`."
    )
    working: bool = Field(description="False on a holiday, or a day when nobody is expected.")
    outdoor_temp_c: float | None = Field(description="The day's mean.")
    energy_cost: float | None
    energy_kwh: float | None
    peak_kw: float | None
    discomfort_kh: float | None


class SavingInterval(BaseModel):
    """The daily value under the BMS minus that under zoneflow. All `null` with too few days."""

    saving: float | None = None
    low: float | None = Field(None, description="The low end of the 90% interval.")
    high: float | None = None
    baseline: float | None = Field(None, description="The trial's average day under the BMS.")


class TrialComfort(BaseModel):
    """Kelvin hours outside the band in a mean counted day, over all zones."""

    on_discomfort_kh: float | None = None
    off_discomfort_kh: float | None = None


class SavingsResponse(BaseModel):
    time: dt.datetime = Field(
        description="The building's current time. Only finished days are used."
    )
    trial: TrialSummary | None = Field(description="`null` if there has never been one.")
    verdict: Verdict = Field(
        description="Of the energy cost. `unclear`: the interval holds zero. `no_gas_data`: the "
        "building uses gas, but too few days have `gas_kw`."
    )
    summary: str = Field(description="The verdict in a sentence or two.")
    currency: str | None = Field(description="That of most of the trial's days.")
    meter: Meter | None = Field(None, description="The one electricity meter used for all days.")
    includes_gas: bool = False
    days_on: int = Field(0, description="Counted days under zoneflow.")
    days_off: int = Field(0, description="Counted days under the BMS.")
    more_days_needed: int | None = Field(None, description="About how many, on the calendar.")
    pending_days: int = Field(0, description="Days not computed yet. Poll until it is 0.")
    energy_cost: SavingInterval = Field(SavingInterval(), description="In money a day.")
    energy_kwh: SavingInterval = Field(
        SavingInterval(), description="A day's electricity, and gas if included."
    )
    peak_kw: SavingInterval = Field(
        SavingInterval(), description="Of the daily peak. It is no demand charge."
    )
    comfort: TrialComfort = TrialComfort()
    notes: list[str] = Field([], description="What a reader must know. Show them with the figures.")
    days: list[SavingsDay] = []
