"""The forecasts document."""

from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    ModelWrapValidatorHandler,
    TypeAdapter,
    WrapValidator,
    model_validator,
)

from building_models.documents.base import (
    MAX_SERIES_LENGTH,
    MAX_ZONES,
    Document,
    Id,
    Location,
    Number,
    Time,
    reject_field,
    validate_temp_range,
    validate_with_input_units,
)
from building_models.documents.operation import MAX_PRICE, ROOM_LIMITS_C
from building_models.units import CFM

OUTDOOR_LIMITS_C = (-90.0, 60.0)
_MAX_SERIES_MINUTES = 100 * 366 * 1440
_LENGTH = Field(min_length=1, max_length=MAX_SERIES_LENGTH, fail_fast=True)


class RegularSeries(Document):
    """Evenly spaced values, each holding for its interval. Null leaves a gap."""

    start: Time
    step_minutes: Number = Field(ge=0.01, le=366 * 1440)
    values: Annotated[list[Number | None], _LENGTH]


class SeriesPoint(Document):
    """Weather is interpolated to the next point; all else holds until it. Null ends a value."""

    time: Time
    value: Number | None


Points = Annotated[list[SeriesPoint], _LENGTH]
_POINTS: TypeAdapter[list[SeriesPoint]] = TypeAdapter(Points)


def _parse_series(data: Any, _: Any) -> RegularSeries | list[SeriesPoint]:
    """Select the series type by the shape of `data`, so that errors refer only to that type."""
    if isinstance(data, list) and all(isinstance(point, dict | SeriesPoint) for point in data[:1]):
        return _POINTS.validate_python(data)
    if not isinstance(data, dict | RegularSeries):
        reject_field(
            (), remedy='Give {"start", "step_minutes", "values"} or a list of {"time", "value"}.'
        )
    regular = RegularSeries.model_validate(data)
    if regular.step_minutes * len(regular.values) > _MAX_SERIES_MINUTES:
        reject_field(
            ("step_minutes",), "The series runs for over a century.", "Steps are in minutes."
        )
    return regular


PostedSeries = Annotated[RegularSeries | Points, WrapValidator(_parse_series)]


def _make_range_validator(
    low: float, high: float, *, is_temp: bool = False, is_flow: bool = False
) -> AfterValidator:
    def check_range(series: RegularSeries | list[SeriesPoint]) -> RegularSeries | list[SeriesPoint]:
        regular = isinstance(series, RegularSeries)
        values = series.values if isinstance(series, RegularSeries) else [p.value for p in series]
        for index, value in enumerate(values):
            if value is not None and not low <= value <= high:
                location: Location = ("values", index) if regular else (index, "value")
                if is_temp:
                    validate_temp_range(value, low, high, location)
                template = "{:g} is not possible; it must be from {:g} to {:g}."
                in_cfm = template.format(*CFM.from_si((value, low, high))) if is_flow else ""
                reject_field(location, template.format(value, low, high), us_cause=in_cfm)
        return series

    return AfterValidator(check_range)


RoomTemps = Annotated[PostedSeries, _make_range_validator(*ROOM_LIMITS_C, is_temp=True)]
Powers = Annotated[PostedSeries, _make_range_validator(-1e7, 1e7)]


class ZoneForecasts(Document):
    """One zone's series. All but occupancy are one-off: they are never extended."""

    occupancy: Annotated[PostedSeries, _make_range_validator(0, 1e6)] | None = Field(
        None, description="People."
    )
    extra_gain_kw: Powers | None = Field(None, description="Heat beside people, sun and base gain.")
    comfort_min_c: RoomTemps | None = Field(None, description="Replaces the band's low end.")
    comfort_max_c: RoomTemps | None = Field(None, description="Replaces the band's high end.")
    min_flow_kg_s: Annotated[PostedSeries, _make_range_validator(0, 1e4, is_flow=True)] | None = (
        Field(None, description="Replaces the minimum airflow that occupancy would give.")
    )


EXAMPLE: dict[str, Any] = {
    "price_per_kwh": {
        "start": "2026-07-01T00:00-05:00",
        "step_minutes": 60,
        "values": [0.11, 0.09],
    },
    "outdoor_temp_c": [
        {"time": "2026-07-01T00:00-05:00", "value": 22.5},
        {"time": "2026-07-01T15:00-05:00", "value": 31},
    ],
    "zones": {
        "east": {
            "occupancy": {"start": "2026-07-01T08:00-05:00", "step_minutes": 30, "values": [4, 9]}
        }
    },
}


class Forecasts(Document):
    """Any subset of the series, at any resolution. Newer data wins where it overlaps."""

    model_config = ConfigDict(json_schema_extra={"examples": [EXAMPLE]})

    price_per_kwh: Annotated[PostedSeries, _make_range_validator(-MAX_PRICE, MAX_PRICE)] | None = (
        Field(None, description="The price of electricity, in the tariff's currency.")
    )
    outdoor_temp_c: (
        Annotated[PostedSeries, _make_range_validator(*OUTDOOR_LIMITS_C, is_temp=True)] | None
    ) = Field(None, description="Dry-bulb temperature.")
    solar_w_m2: Annotated[PostedSeries, _make_range_validator(-50, 2000)] | None = Field(
        None, description="Global horizontal irradiance. Slightly negative values count as 0."
    )
    dew_point_c: Annotated[PostedSeries, _make_range_validator(-90, 40, is_temp=True)] | None = (
        Field(None, description="Dry air lifts the humidity lockout on the supply temperature.")
    )
    other_load_kw: Powers | None = Field(
        None, description="All else behind the billing meter; it counts toward the peak."
    )
    zones: dict[Id, ZoneForecasts] = Field(default_factory=dict, max_length=MAX_ZONES)

    @model_validator(mode="wrap")
    @classmethod
    def _validate_with_input_units(
        cls, data: Any, validate: ModelWrapValidatorHandler[Self]
    ) -> Self:
        return validate_with_input_units(data, validate)
