"""Request and response models for overrides, events and modes."""

from datetime import datetime, timedelta
from enum import StrEnum
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ModelWrapValidatorHandler,
    PlainValidator,
    PrivateAttr,
    StrictBool,
    StrictInt,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from building_models.control.overrides import HANDLER_FIELDS, ZONE_FIELDS
from building_models.documents.base import (
    Document,
    DualUnitModel,
    Id,
    Number,
    Text,
    Time,
    reject_field,
    validate_with_input_units,
)
from building_models.documents.equipment import SupplyTemp
from building_models.documents.operation import MIN_BAND_WIDTH_K, Band, RoomTemp
from building_models.messages import WithWarnings
from building_models.times import format_iso
from building_models.units import FAHRENHEIT_DIFFERENCE, get_us_field
from service.controls.tables import EventRow, OverrideRow, TimedRow
from service.http.pages import NextLink

_TIME: TypeAdapter[datetime] = TypeAdapter(Time)
_DURATION = TypeAdapter(timedelta)
MAX_LEAD_TIME = timedelta(days=366)
NonNegativeNumber = Annotated[Number, Field(ge=0, le=1e9)]
_TIME_DESCRIPTION = (
    "A time, in the building's zone if it has no offset, or a time from now such as `PT2H`."
)

StartingMode = Literal["active", "shadow", "off"]


def _parse_time_or_duration(raw_value: object) -> datetime | timedelta:
    if not (isinstance(raw_value, str) and raw_value.startswith("P")):
        return _TIME.validate_python(raw_value)
    try:
        duration = _DURATION.validate_python(raw_value)
    except ValidationError:
        reject_field((), remedy="Give a time from now in ISO 8601, such as 'PT2H' or 'PT30M'.")
    if duration > MAX_LEAD_TIME:
        reject_field((), "That is more than a year from now.", "Give a shorter time.")
    return duration


TimeOrDuration = Annotated[
    datetime | timedelta, PlainValidator(_parse_time_or_duration, json_schema_input_type=str)
]


class ControlMode(StrEnum):
    ACTIVE = "active"
    SHADOW = "shadow"
    OFF = "off"
    TRIAL = "trial"


class ModeRequest(Document):
    model_config = ConfigDict(json_schema_extra={"examples": [{"mode": "shadow"}]})

    mode: ControlMode = Field(
        description="`active`: the BMS follows the setpoints. `shadow`: plans are made and "
        "recorded, but polls say `active: false`. `off`: the same polls, and no scheduled plans. "
        "`trial`: active on some days and in shadow on the others, by a random schedule."
    )
    new_trial: StrictBool = Field(
        False, description="Draw a new schedule and count afresh. Otherwise the last trial goes on."
    )
    seed: Annotated[StrictInt, Field(ge=0, lt=2**53)] | None = Field(
        None, description="Of a new trial's schedule. Left out, it is random."
    )
    if_mode: list[ControlMode] | None = Field(
        None, min_length=1, description="Respond 409 unless the current mode is one of these."
    )

    @model_validator(mode="after")
    def _validate_trial_options(self) -> Self:
        if self.mode != ControlMode.TRIAL and (self.new_trial or self.seed is not None):
            name = "new_trial" if self.new_trial else "seed"
            reject_field((name,), "This goes only with the mode 'trial'.", "Leave it out.")
        return self


class TimedRequest(Document):
    _submitted_names: frozenset[str] = PrivateAttr(frozenset())

    def get_submitted_name(self, name: str) -> str:
        """Return the SI or US name under which the field `name` was submitted."""
        return us_name if (us_name := get_us_field(name)[0]) in self._submitted_names else name

    def _record_submitted_names(self, raw_value: Any) -> Self:
        if isinstance(raw_value, dict):
            self._submitted_names = frozenset(raw_value)
        return self


class OverrideRequest(TimedRequest):
    """Holds setpoints of one zone or one air handler, from now on."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"zone": "east", "cooling_setpoint_c": 22, "until": "PT2H"}]
        }
    )

    zone: Id | None = None
    air_handler: Id | None = Field(None, description="In place of `zone`, for its own setpoints.")
    cooling_setpoint_c: RoomTemp | None = None
    heating_setpoint_c: RoomTemp | None = None
    flow_kg_s: NonNegativeNumber | None = None
    min_flow_kg_s: NonNegativeNumber | None = None
    reheat_kw: NonNegativeNumber | None = None
    supply_temp_c: SupplyTemp | None = None
    outdoor_air_kg_s: NonNegativeNumber | None = None
    duct_pressure_pa: NonNegativeNumber | None = None
    until: TimeOrDuration = Field(description=f"{_TIME_DESCRIPTION} At most 31 days ahead.")
    note: Text = Field("", description="Why, for other operators.")

    @property
    def held(self) -> dict[str, float]:
        values = {name: getattr(self, name) for name in (*ZONE_FIELDS, *HANDLER_FIELDS)}
        return {name: value for name, value in values.items() if value is not None}

    @model_validator(mode="after")
    def _require_one_part_and_its_fields(self) -> Self:
        if (self.zone is None) == (self.air_handler is None):
            reject_field(("zone",), remedy="Give either zone or air_handler.")
        fields, other = (ZONE_FIELDS, "air_handler") if self.zone else (HANDLER_FIELDS, "zone")
        for name in sorted(self.held.keys() - fields):
            reject_field(
                (name,), f"This setpoint needs {other}.", "Send it as an override of its own."
            )
        if not self.held:
            reject_field((fields[0],), remedy=f"Give a setpoint to hold: {', '.join(fields)}.")
        return self

    @model_validator(mode="after")
    def _require_order(self) -> Self:
        heat_c, cool_c = self.heating_setpoint_c, self.cooling_setpoint_c
        if heat_c is not None and cool_c is not None:
            template = "It must be at least {:g} {} below the cooling setpoint."
            if round(cool_c - heat_c, 9) < MIN_BAND_WIDTH_K:
                reject_field(
                    ("heating_setpoint_c",),
                    template.format(MIN_BAND_WIDTH_K, "K"),
                    us_cause=template.format(FAHRENHEIT_DIFFERENCE.from_si(MIN_BAND_WIDTH_K), "F"),
                )
        if self.flow_kg_s is not None and (self.min_flow_kg_s or 0) > self.flow_kg_s:
            reject_field(
                ("min_flow_kg_s",), "It is above the held flow.", "Lower it, or leave it out."
            )
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _validate_in_submitted_units(
        cls, raw_value: Any, validate: ModelWrapValidatorHandler[Self]
    ) -> Self:
        return validate_with_input_units(raw_value, validate)._record_submitted_names(raw_value)


class EventRequest(TimedRequest):
    """A demand-response event: a cap on site power for a window."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"start": "PT4H", "end": "PT6H", "power_cap_kw": 9, "comfort_c": [20, 26]}]
        }
    )

    start: TimeOrDuration = Field(
        description=f"{_TIME_DESCRIPTION} One that has passed is taken as now."
    )
    end: TimeOrDuration = Field(
        description="In the same forms, and at most 31 days after the start."
    )
    power_cap_kw: NonNegativeNumber = Field(description="On the HVAC and `other_load_kw` together.")
    comfort_c: Band | None = Field(
        None, description="The agreed band. It widens each zone's own, and never narrows it."
    )
    note: Text = Field("", description="Why, for other operators.")

    @model_validator(mode="wrap")
    @classmethod
    def _validate_in_submitted_units(
        cls, raw_value: Any, validate: ModelWrapValidatorHandler[Self]
    ) -> Self:
        return validate_with_input_units(raw_value, validate)._record_submitted_names(raw_value)


class TimedDocument(DualUnitModel):
    id: int
    status: Literal["scheduled", "in_force", "ended", "cancelled"]
    start: datetime
    cancelled_at: datetime | None
    note: str


class OverrideDocument(TimedDocument):
    """It has only the setpoints that it holds, and either `zone` or `air_handler`."""

    until: datetime
    zone: str | None = None
    air_handler: str | None = None
    cooling_setpoint_c: float | None = None
    heating_setpoint_c: float | None = None
    flow_kg_s: float | None = None
    min_flow_kg_s: float | None = None
    reheat_kw: float | None = None
    supply_temp_c: float | None = None
    outdoor_air_kg_s: float | None = None
    duct_pressure_pa: float | None = None


class NewOverride(OverrideDocument, WithWarnings):
    pass


class EventDocument(TimedDocument):
    end: datetime
    power_cap_kw: float
    comfort_c: list[float] | None = Field(description="The agreed band, low end first.")


class NewEvent(EventDocument, WithWarnings):
    pass


class ListedOverride(OverrideDocument):
    applied: dict[str, float | None] | None = Field(
        None,
        description="Of an override in force: each setpoint as newer overrides and limits leave "
        "it, or `null` if a newer override has displaced it or it is suspended.",
    )
    suspension: str | None = Field(None, description="Why it is suspended for safety, if it is.")


class OverridePage(BaseModel):
    items: list[ListedOverride]
    next: NextLink


class PlanOutcome(BaseModel):
    energy_cost: float
    demand_cost: float = Field(description="What the plan adds to the billing period's charges.")
    cost: float
    peak_kw: float = Field(description="Of site power, from `start` to `end`.")
    event_peak_kw: float = Field(description="Of site power, during the event.")
    discomfort_kh: float = Field(description="Outside the band in force, summed over zones.")


class EventPreview(WithWarnings):
    """Two plans from `start` to `end`. The warnings are those of the plan with the event."""

    start: datetime
    end: datetime
    currency: str | None
    peak_so_far_kw: float = Field(description="Metered in the billing period.")
    without_event: PlanOutcome
    with_event: PlanOutcome


class EventPage(BaseModel):
    items: list[EventDocument]
    next: NextLink


class ModeDocument(BaseModel):
    mode: ControlMode
    active: bool = Field(description="What polls say: whether the BMS is to follow them.")
    since: datetime | None = Field(description="`null` if the mode has never been changed.")


def serialize_terms(row: TimedRow) -> dict[str, Any]:
    """Return the requested values of `row`, as the audit log stores them."""
    terms: dict[str, Any] = {"id": row.id}
    if isinstance(row, OverrideRow):
        terms |= {"zone": row.zone} if row.zone else {"air_handler": row.air_handler}
        terms |= row.held | {"until": format_iso(row.end)}
    elif isinstance(row, EventRow):
        band = None if row.comfort_min_c is None else [row.comfort_min_c, row.comfort_max_c]
        terms |= {"start": format_iso(row.start), "end": format_iso(row.end)}
        terms |= {"power_cap_kw": row.power_cap_kw, "comfort_c": band}
    return terms | {"note": row.note}


def serialize_control(row: TimedRow, now: datetime) -> dict[str, Any]:
    return serialize_terms(row) | {
        "start": format_iso(row.start),
        "status": _get_status(row, now),
        "cancelled_at": row.cancelled_at and format_iso(row.cancelled_at),
    }


def _get_status(row: TimedRow, now: datetime) -> str:
    if row.cancelled_at is not None:
        return "cancelled"
    if row.end <= now:
        return "ended"
    return "scheduled" if isinstance(row, EventRow) and now < row.start else "in_force"
