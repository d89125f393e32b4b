"""The document base class, shared field types, size limits and validation errors.

A document rejects unknown fields and non-finite numbers. It accepts fields in US units, and reports
errors in the names and units of its input.
"""

import re
from collections.abc import Callable, Collection, Iterator
from datetime import datetime
from difflib import get_close_matches
from functools import cache
from itertools import islice
from typing import Annotated, Any, NoReturn

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetJsonSchemaHandler,
    ValidationError,
    model_validator,
)
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema, ErrorDetails, InitErrorDetails, PydanticCustomError

from building_models.units import FAHRENHEIT, KELVIN, Unit, get_us_field

MAX_ZONES = 20_000
MAX_WALLS = 100_000
MAX_STEPS = 2016
MAX_ZONE_STEPS = 2_000_000
MAX_SERIES_LENGTH = 110_000  # a year at five minutes
MAX_SCHEDULE_PERIODS = 50
MAX_RATES = 600  # a price for every hour of each month's weekdays and weekends
MAX_DEMAND_CHARGES = 100
MAX_TIERS = 30
MAX_HOLIDAYS = 500
MAX_ID_LENGTH = 100
FIRST_YEAR, LAST_YEAR = 1971, 2199


type Json = dict[str, Any]
type Location = tuple[str | int, ...]

_SCHEMA_NUMBERS = ("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "default")
_RELATION_BY_LIMIT = {
    "ge": "greater than or equal to",
    "gt": "greater than",
    "le": "less than or equal to",
    "lt": "less than",
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_US_NAME_PATTERN = re.compile(r"(_f|degf|fahrenheit|cfm|ft2?|inwc)$", re.IGNORECASE)


@cache
def get_us_fields(model: type[BaseModel]) -> dict[str, tuple[str, Unit]]:
    """Map each US field name of `model` to its SI name and the US unit."""
    us_by_name = {name: get_us_field(name) for name in model.model_fields}
    return {us_name: (name, unit) for name, (us_name, unit) in us_by_name.items() if unit}


class DualUnitModel(BaseModel):
    # Its JSON schema lists each field's US form as an alternative.

    @classmethod
    def get_us_alternatives(cls) -> dict[str, tuple[str, Unit]]:
        return get_us_fields(cls)

    @classmethod
    def __get_pydantic_json_schema__(
        cls, core_schema: CoreSchema, handler: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        outer = handler(core_schema)
        schema = handler.resolve_ref_schema(outer)
        for us_name, (name, unit) in cls.get_us_alternatives().items():
            schema["properties"][us_name] = _convert_schema(schema["properties"][name], unit) | {
                "title": us_name.replace("_", " ").title(),
                "description": f"In place of `{name}`, in {unit.symbol}.",
            }
            if name in schema.get("required", ()):
                schema["required"].remove(name)
                either = [{"required": [name]}, {"required": [us_name]}]
                schema.setdefault("allOf", []).append({"oneOf": either})
        if not schema.get("required"):
            schema.pop("required", None)
        return outer


def _convert_schema(schema: Any, unit: Unit) -> Any:
    if isinstance(schema, list):
        return [_convert_schema(item, unit) for item in schema]
    if not isinstance(schema, dict):
        return schema
    return {
        key: unit.from_si(value) if key in _SCHEMA_NUMBERS else _convert_schema(value, unit)
        for key, value in schema.items()
    }


def iter_us_fields(
    model: BaseModel, data: Any, location: Location = ()
) -> Iterator[tuple[Location, str, Any]]:
    """Yield (location, US name, value) for each field of `model` that `data` has in US units."""
    if not isinstance(data, dict):
        return
    renamed = get_us_fields(type(model))
    for name, value in data.items():
        if name in renamed:
            yield (*location, renamed[name][0]), name, value
        elif isinstance(value, dict) and isinstance(part := getattr(model, name), BaseModel):
            yield from iter_us_fields(part, value, (*location, name))
        elif isinstance(value, list):
            for index, (part, item) in enumerate(zip(getattr(model, name), value, strict=True)):
                if isinstance(part, BaseModel):
                    yield from iter_us_fields(part, item, (*location, name, index))


def validate_with_input_units[Valid](data: Any, validate: Callable[[Any], Valid]) -> Valid:
    """Call `validate(data)`, and report errors in the field names and units of `data`.

    A top-level document uses this as its last validator, so that it wraps all the others.
    """
    try:
        return validate(data)
    except ValidationError as validation_error:
        errors = [_translate_error(error, data) for error in validation_error.errors()]
        raise ValidationError.from_exception_data(validation_error.title, errors) from None


def _translate_error(error: ErrorDetails, data: Any) -> InitErrorDetails:
    location: list[str | int] = []
    unit, parent = None, None
    for part in error["loc"]:
        if isinstance(data, dict):
            parent = data
            if isinstance(part, str) and part not in data and get_us_field(part)[0] in data:
                part, unit = get_us_field(part)
            data = data.get(part)
        else:
            is_item = isinstance(data, list | tuple) and part in range(len(data))
            data = data[part] if is_item else None
        location.append(part)
    context, message = dict(error.get("ctx", {})), error["msg"]
    if "cause" in context:
        for key in ("cause", "remedy"):
            text = (unit and context.get(f"us_{key}")) or context[key]
            for name in context["mentions"].split():
                if parent and name not in parent and get_us_field(name)[0] in parent:
                    text = text.replace(name, get_us_field(name)[0])
            context[key] = text
        message = f"{context['cause']} {context['remedy']}".strip()
    for limit, relation in _RELATION_BY_LIMIT.items():
        if unit and limit in context:
            context["us_limit"] = f"{unit.from_si(context[limit]):,.8g} {unit.symbol}"
            message = f"Input should be {relation} {context['us_limit']}"
    return InitErrorDetails(
        type=PydanticCustomError(error["type"], "{message}", context | {"message": message}),
        loc=tuple(location),
        input=data if unit else error["input"],
    )


class InputError(ValueError):
    """A well-formed document that does not fit its building. `field` is a dotted path."""

    def __init__(self, field: str, cause: str, remedy: str) -> None:
        self.field, self.cause, self.remedy = field, cause, remedy
        self.message = f"{cause} {remedy}"
        super().__init__(f"{field}: {self.message}")


def suggest_name(name: str, valid: Collection[str]) -> str:
    """Return a sentence that suggests the name in `valid` that is closest to `name`."""
    name = name[:MAX_ID_LENGTH].casefold()
    by_folded = {candidate.casefold(): candidate for candidate in valid}
    nearest = get_close_matches(name, by_folded, n=1, cutoff=0.6)
    # A common mistake is to omit the unit suffix, which can leave too little for a fuzzy match.
    nearest = nearest or [folded for folded in by_folded if name and folded.startswith(name)]
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    listed = ", ".join(f"'{candidate}'" for candidate in islice(valid, 12))
    return f"Use one of {listed}{', ...' if len(valid) > 12 else '.'}"


def require_known(field: str, kind: str, names: Collection[str], valid: Collection[str]) -> None:
    """Raise InputError for the first of `names` that is not in `valid`."""
    for name in names:
        if name not in valid:
            cause = f"The building has no {kind} '{name}'."
            raise InputError(f"{field}.{name}", cause, suggest_name(name, valid))


def reject_field(
    location: Location,
    cause: str = "",
    remedy: str = "",
    *,
    code: str = "invalid_value",
    params: Json | None = None,
    us_cause: str = "",
    us_remedy: str = "",
    mentions: str = "",
) -> NoReturn:
    """Raise ValidationError at `location`, relative to the value being validated.

    `code` and `params`, in SI units, identify the error for programs. `us_cause` and `us_remedy`
    apply if the field was given in US units. `mentions` is a sibling field that the text names,
    which is replaced by its US name if the input uses that.
    """
    cause, remedy = (text.encode(errors="replace").decode() for text in (cause, remedy))
    context = {"params": params or {}, "cause": cause, "remedy": remedy, "mentions": mentions}
    context |= {"us_cause": us_cause, "us_remedy": us_remedy}
    error = PydanticCustomError(
        code, "{message}", context | {"message": f"{cause} {remedy}".strip()}
    )
    raise ValidationError.from_exception_data(
        "document", [InitErrorDetails(type=error, loc=location, input=None)]
    )


@cache
def _get_field_names(document: type[BaseModel]) -> dict[str, None]:
    return dict.fromkeys(document.model_fields)


def _convert_to_si(document: type[BaseModel], data: dict[Any, Any]) -> dict[str, Any]:
    known, in_us = _get_field_names(document), get_us_fields(document)
    converted = {}
    for name, value in data.items():
        if name in known:
            converted[name] = value
            continue
        if name not in in_us:
            _reject_unknown_field(str(name), known)
        si_name, unit = in_us[name]
        if si_name in data:
            reject_field(
                (name,), f"{si_name} is the same field in other units.", "Give only one of them."
            )
        converted[si_name] = unit.to_si(_dump_series(value))
    return converted


def _dump_series(value: Any) -> Any:
    """Convert a series of model instances to dictionaries."""
    if isinstance(value, list | tuple) and any(isinstance(item, BaseModel) for item in value):
        return [_dump_series(item) for item in value]
    return dict(value) if isinstance(value, BaseModel) else value


def _reject_unknown_field(unknown: str, known: Collection[str]) -> NoReturn:
    name = unknown[:MAX_ID_LENGTH].encode(errors="replace").decode()
    valid = [get_us_field(field)[0] for field in known] if _US_NAME_PATTERN.search(name) else known
    reject_field(
        (name,), f"Unknown field '{name}'.", suggest_name(name, valid), code="extra_forbidden"
    )


class Document(DualUnitModel):
    """Base of all documents and their parts. Fields given in US units are held in SI."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _convert_us_fields(cls, data: Any) -> Any:
        if isinstance(data, dict) and not data.keys() <= _get_field_names(cls).keys():
            return _convert_to_si(cls, data)
        return data

    def dump_input(self) -> dict[str, Any]:
        """Return the document as JSON values, without the fields that were not set."""
        return self.model_dump(mode="json", exclude_unset=True)


def _parse_time(data: object) -> datetime:
    try:
        time = data if isinstance(data, datetime) else datetime.fromisoformat(data)  # type: ignore[arg-type]
    except TypeError, ValueError:
        reject_field((), remedy="Give the time in ISO 8601, such as '2026-07-01T08:00-05:00'.")
    if not FIRST_YEAR <= time.year <= LAST_YEAR:
        reject_field((), f"The year must be from {FIRST_YEAR} to {LAST_YEAR}.")
    return time


def _require_printable(text: str) -> str:
    if _CONTROL_CHARACTER.search(text):
        reject_field((), remedy="Remove the control characters, such as tabs and line breaks.")
    return text


def format_fahrenheit_hint(temp: float) -> str:
    """Return the remedy for a temperature that is plausible only in Fahrenheit."""
    temp_c = FAHRENHEIT.to_si(temp)
    return f"If {temp:g} is in Fahrenheit, send {temp_c:.1f}, or end the field's name in _f."


def validate_temp_range(
    temp_c: float, low_c: float, high_c: float, location: Location = ()
) -> float:
    """Reject `temp_c` outside [`low_c`, `high_c`], and name its likely unit."""
    if low_c <= temp_c <= high_c:
        return temp_c
    temp_f, low_f, high_f = FAHRENHEIT.from_si((temp_c, low_c, high_c))
    remedy, us_remedy = "", "Check its unit."
    if low_c <= FAHRENHEIT.scale_to_si(temp_c) <= high_c:
        remedy = format_fahrenheit_hint(temp_c)
    elif low_c <= KELVIN.scale_to_si(temp_c) <= high_c:
        remedy = "If it is in kelvin, subtract 273.15."
    if low_c <= temp_f <= high_c:
        us_remedy = f"If {temp_f:g} is in Celsius, end the field's name in _c."
    reject_field(
        location,
        f"{temp_c:g} C is not possible here; it must be from {low_c:g} to {high_c:g}.",
        remedy,
        code="temp_out_of_range",
        params={"low_c": low_c, "high_c": high_c},
        us_cause=f"{temp_f:g} F is not possible here; it must be from {low_f:g} to {high_f:g}.",
        us_remedy=us_remedy,
    )


def make_temp_validator(low_c: float, high_c: float) -> AfterValidator:
    return AfterValidator(lambda temp_c: validate_temp_range(temp_c, low_c, high_c))


Number = Annotated[float, Field(strict=True)]
Time = Annotated[datetime, BeforeValidator(_parse_time)]
Text = Annotated[str, Field(max_length=200), AfterValidator(_require_printable)]
Id = Annotated[
    str, Field(min_length=1, max_length=MAX_ID_LENGTH), AfterValidator(_require_printable)
]
