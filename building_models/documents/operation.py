"""Operating settings of a building: comfort, safety, ventilation, schedules and date rules."""

import re
from collections.abc import Callable
from datetime import date, timedelta
from functools import lru_cache
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from building_models.documents.base import (
    MAX_HOLIDAYS,
    MAX_SCHEDULE_PERIODS,
    Document,
    Number,
    make_temp_validator,
    reject_field,
)
from building_models.units import FAHRENHEIT_DIFFERENCE

MAX_PRICE = 1e12
ROOM_LIMITS_C = (-20.0, 50.0)
MIN_BAND_WIDTH_K = 0.2  # for validation; served setpoints are at least the deadband apart

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday"]
Days = Annotated[tuple[Day, ...], Field(min_length=1, max_length=8)]
RoomTemp = Annotated[Number, make_temp_validator(*ROOM_LIMITS_C)]

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")

_CLOCK_PATTERN = r"^(([01]?[0-9]|2[0-3]):[0-5][0-9]|24:00)$"
_TWELVE_HOUR = re.compile(r"(0?[1-9]|1[0-2])(?:[:.]([0-5][0-9]))?\s*([ap])\.?m\.?")
_NAMED_TIMES = {"noon": "12:00", "midnight": "00:00"}
_DATED = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_YEARLY = re.compile(r"[0-9]{2}-[0-9]{2}")
_NTH_WEEKDAY = re.compile(rf"(0[1-9]|1[0-2])-({'|'.join(WEEKDAYS)})-([1-4]|last)")
_OBSERVED = re.compile(r"((?:[0-9]{4}-)?[0-9]{2}-[0-9]{2})-(observed|sun-to-mon)")
# By rule and by the weekday on which a holiday is observed: the offset in days to its own date.
_OBSERVED_OFFSETS = {"observed": {"fri": 1, "mon": -1}, "sun-to-mon": {"mon": -1}}
_LEAP_YEAR = 2000
_FORMS = (
    "Give a date ('2026-04-03'), a month and day ('12-25'), a range of either ('12-24/01-02'), "
    "a weekday of a month ('11-thu-4', '05-mon-last'), or a day that is also observed on the "
    "nearest weekday ('07-04-observed') or only on a Monday after ('07-04-sun-to-mon')."
)


def _parse_clock_time(text: object) -> object:
    """Convert a 12-hour time, such as "7am" or "1:30 PM", to "HH:MM"."""
    if not isinstance(text, str) or re.fullmatch(_CLOCK_PATTERN, text := text.strip()):
        return text
    if text.lower() in _NAMED_TIMES:
        return _NAMED_TIMES[text.lower()]
    if not (match := _TWELVE_HOUR.fullmatch(text.lower())):
        cause = f"'{text[:20]}' is not a time of day."
        reject_field((), cause, "Give one such as 07:00, 19:30, 7am or 1pm.", code="clock_time")
    return f"{int(match[1]) % 12 + 12 * (match[3] == 'p'):02}:{match[2] or '00'}"


ClockTime = Annotated[str, Field(pattern=_CLOCK_PATTERN), BeforeValidator(_parse_clock_time)]


def _require_width(band: tuple[float, float]) -> tuple[float, float]:
    if round(band[1] - band[0], 9) < MIN_BAND_WIDTH_K:
        template = "Give the lower temperature first, at least {:g} {} below."
        in_us = template.format(FAHRENHEIT_DIFFERENCE.from_si(MIN_BAND_WIDTH_K), "F")
        reject_field(
            (),
            remedy=template.format(MIN_BAND_WIDTH_K, "K"),
            code="band_too_narrow",
            params={"width_k": MIN_BAND_WIDTH_K},
            us_remedy=in_us,
        )
    return band


Band = Annotated[tuple[RoomTemp, RoomTemp], AfterValidator(_require_width)]


def _require_order(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        reject_field((), remedy="Give the lower temperature first.")
    return ends


SetpointRange = Annotated[tuple[RoomTemp, RoomTemp], AfterValidator(_require_order)]


def _require_whole_day(minutes: int) -> int:
    if 1440 % minutes:
        reject_field(
            (), remedy="Use a length that divides a day evenly, such as 5, 10, 15, 30 or 60."
        )
    return minutes


Minutes = Annotated[int, Field(ge=1, le=240), AfterValidator(_require_whole_day)]


def require_nonzero_duration(start: str, end: str) -> None:
    if start.zfill(5) == end.zfill(5):
        reject_field(("end",), "It equals start.", "For a whole day, use 00:00 to 24:00.")


class Comfort(Document):
    """The temperatures to hold, and what leaving them costs."""

    occupied_c: Band | None = Field(None, description="Default 21 to 24.")
    unoccupied_c: Band | None = Field(None, description="Default 15 to 30.")
    standby_c: Band | None = Field(
        None, description="For a zone that is vacant in scheduled hours. Left out: no standby."
    )
    discomfort_price_per_kh: Number | None = Field(
        None,
        gt=0,
        le=MAX_PRICE,
        description="For each zone and kelvin-hour outside the band. The default scales with "
        "prices, the demand charge and the zone's size, so that comfort is not sold.",
    )
    max_humidity_percent: Number | None = Field(
        None, ge=30, le=100, description="Near this, the supply air is held cold. Default 65."
    )


class Safety(Document):
    """The envelope that no served setpoint leaves, whatever else is asked for."""

    heating_setpoint_c: SetpointRange | None = Field(None, description="Default 7 to 28.")
    cooling_setpoint_c: SetpointRange | None = Field(None, description="Default 16 to 40.")
    deadband_k: Number | None = Field(
        None, ge=0.5, le=20, description="The smallest gap between the two. Default 0.5."
    )


class Ventilation(Document):
    """Outdoor air that an occupied zone needs. Defaults are ASHRAE 62.1's for offices."""

    method: Literal["outdoor_air", "box_minimums"] | None = Field(
        None,
        description="`outdoor_air`, the default, works minimum airflows out from the two rates. "
        "With `box_minimums`, each zone's `min_flow_kg_s` already holds its ventilation.",
    )
    co2_limit_ppm: Number | None = Field(
        None, ge=500, le=5000, description="Above this, a zone gets more air. Default 1000."
    )
    per_person_l_s: Number | None = Field(None, ge=0, le=100, description="Default 2.5.")
    per_m2_l_s: Number | None = Field(None, ge=0, le=100, description="Default 0.3.")
    min_controllable_percent: Number | None = Field(
        None,
        ge=0,
        le=50,
        description="The lowest airflow that a box can hold, as a share of its maximum. A lower "
        "minimum is met on average, by cycling between this and 0. Default 0.",
    )
    in_standby: bool | None = Field(
        None,
        description="Keep the floor area's outdoor air in standby. Set it where ASHRAE 62.1 does "
        "not allow occupied standby, as in laboratories and most classrooms. Default false.",
    )


class OccupiedPeriod(Document):
    """Hours of the week with people in, in the building's local time."""

    days: Days
    start: ClockTime = Field(examples=["07:00"])
    end: ClockTime = Field(examples=["19:00"], description="Before `start`: on the next day.")
    fraction: Number = Field(1, ge=0, le=10, description="Of each zone's design occupancy.")

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        require_nonzero_duration(self.start, self.end)
        return self


Schedule = Annotated[tuple[OccupiedPeriod, ...], Field(max_length=MAX_SCHEDULE_PERIODS)]


def matches_date_rule(dates: str, day: date) -> bool:
    return _parse_date_rule(dates)(day)


@lru_cache(maxsize=4096)
def _parse_date_rule(dates: str) -> Callable[[date], bool]:
    if observed := _OBSERVED.fullmatch(dates):
        is_date, offsets = _parse_date_rule(observed[1]), _OBSERVED_OFFSETS[observed[2]]
        return lambda day: (
            is_date(day) or is_date(day + timedelta(offsets.get(WEEKDAYS[day.weekday()], 0)))
        )
    if nth := _NTH_WEEKDAY.fullmatch(dates):
        month, weekday, week = int(nth[1]), WEEKDAYS.index(nth[2]), nth[3]
        return lambda day: (day.month, day.weekday()) == (month, weekday) and _is_in_week(day, week)
    ends = dates.split("/", 1)
    if all(_DATED.fullmatch(end) for end in ends):
        first, last = _parse_day(ends[0]), _parse_day(ends[-1])
        if last < first:
            reject_field((), f"'{dates}' ends before it starts.", "Give the earlier date first.")
        return lambda day: first <= day <= last
    if not all(_YEARLY.fullmatch(end) for end in ends):
        reject_field((), f"'{dates}' is not a day or a range of days.", _FORMS)
    first, last = (_parse_day(end, f"{_LEAP_YEAR}-") for end in (ends[0], ends[-1]))
    if first <= last:
        return lambda day: first <= day.replace(year=_LEAP_YEAR) <= last
    return lambda day: not last < day.replace(year=_LEAP_YEAR) < first


def _is_in_week(day: date, week: str) -> bool:
    if week == "last":
        return (day + timedelta(days=7)).month != day.month
    return (day.day + 6) // 7 == int(week)


def _parse_day(text: str, year: str = "") -> date:
    try:
        return date.fromisoformat(year + text)
    except ValueError:
        reject_field(
            (), f"There is no day '{text}'.", "Give the month before the day, as in '12-25'."
        )


def _validate_date_rule(dates: str) -> str:
    _parse_date_rule(dates)
    return dates


Dates = Annotated[
    str,
    Field(max_length=30, description=_FORMS, examples=["12-25"]),
    AfterValidator(_validate_date_rule),
]
Holidays = Annotated[tuple[Dates, ...], Field(max_length=MAX_HOLIDAYS)]
