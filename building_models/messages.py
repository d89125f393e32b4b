"""Warnings as a code and parameters, and their rendering as text.

A template's placeholder is `{name:format|separator}`. The format is `time`, `field`, `quoted`, or a
number format with an optional unit, as in `.1f C`. A list is joined by the separator, by default a
comma. `{@name}` is a field's name. The dashboard's `lib/messages.js` renders the same templates.
"""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from itertools import compress
from typing import Any, Self, TypedDict, cast
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import BaseModel, Field, model_validator

from building_models.arrays import Mask
from building_models.message_texts import FIELD_LABELS, TEMPLATES
from building_models.times import Grid, format_iso
from building_models.units import FAHRENHEIT, FAHRENHEIT_DIFFERENCE

MAX_LISTED = 10
_PLACEHOLDER = re.compile(r"\{(@?)([\w.]+):?([^|}]*)(?:\|([^}]*))?\}")


class MessageDetail(TypedDict):
    """A message for programs. A parameter is a number, a string, another message or a list."""

    code: str
    params: dict[str, Any]


class Message(str):
    """The text of `TEMPLATES[code]` in SI and UTC, which keeps its code and parameters."""

    detail: MessageDetail

    def __new__(cls, code: str, /, **params: Any) -> Self:
        detail = MessageDetail(code=code, params={k: _encode_value(v) for k, v in params.items()})
        message = super().__new__(cls, _render_message(detail, None, False))
        message.detail = detail
        return message

    def __getnewargs_ex__(self) -> tuple[tuple[str], dict[str, Any]]:
        return (self.detail["code"],), self.detail["params"]


class WithWarnings(BaseModel):
    warnings: list[str]
    warning_details: list[MessageDetail] = Field([], description="One for each warning.")

    @model_validator(mode="before")
    @classmethod
    def _add_details(cls, data: Any) -> Any:
        if isinstance(data, dict) and "warnings" in data:
            return data | {"warning_details": get_warning_details(data)}
        return data

    def set_warnings(self, warnings: list[str]) -> None:
        """Replace `warnings`. A text that was already among them keeps its code."""
        details = dict(zip(self.warnings, self.warning_details, strict=True))
        self.warning_details = [details.get(text) or encode_message(text) for text in warnings]
        self.warnings = warnings


def encode_message(text: str) -> MessageDetail:
    """Return the code and parameters of `text`. A plain string has the code `text`."""
    return (text if isinstance(text, Message) else Message("text", text=text)).detail


def encode_warnings(warnings: Sequence[str]) -> dict[str, Any]:
    return {"warnings": warnings, "warning_details": [*map(encode_message, warnings)]}


def get_warning_details(document: Mapping[str, Any]) -> list[MessageDetail]:
    """Return the document's `warning_details`, or derive them from its `warnings`."""
    return document.get("warning_details") or [*map(encode_message, document["warnings"])]


def format_for_display(detail: MessageDetail, timezone: ZoneInfo, us_units: bool) -> str:
    """Render a message with local times, field labels and the reader's units."""
    text = _render_message(detail, timezone, us_units)
    return text if detail["code"] == "text" else text[0].upper() + text[1:]


def describe_parts(kind: str, ids: Sequence[str], mask: Mask | None = None) -> Message:
    """Return text such as "zone 'east'", or "zones 'a', 'b' and 12 more"."""
    selected = list(ids if mask is None else compress(ids, mask))
    kind += "s" if len(selected) > 1 else ""
    if (more := len(selected) - MAX_LISTED) > 0:
        return Message("parts_truncated", kind=kind, ids=selected[:MAX_LISTED], more=more)
    return Message("parts", kind=kind, ids=selected)


def describe_steps(grid: Grid, mask: Mask) -> Message:
    """Describe the time from the first step of `mask` to the end of its last."""
    steps = np.flatnonzero(mask)
    code = "interval" if steps[-1] - steps[0] + 1 == len(steps) else "intermittent"
    return Message(
        code,
        start=format_iso(grid.get_step_start(steps[0])),
        end=format_iso(grid.get_step_start(steps[-1] + 1)),
    )


def describe_cells(kind: str, ids: Sequence[str], grid: Grid, mask: Mask) -> Message:
    """Describe the rows and times that a (rows, steps) `mask` selects."""
    rows, steps = np.asarray(mask.any(axis=1)), np.asarray(mask.any(axis=0))
    parts = describe_parts(kind, ids, rows)
    return Message("parts_and_times", parts=parts, when=describe_steps(grid, steps))


def _encode_value(value: Any) -> Any:
    if isinstance(value, list):
        return [*map(_encode_value, value)]
    if isinstance(value, np.generic):
        return value.item()
    return value.detail if isinstance(value, Message) else value


def _render_message(detail: MessageDetail, timezone: ZoneInfo | None, us_units: bool) -> str:
    """With no `timezone`, times stay in UTC and fields keep their API names."""

    def format_value(value: Any, spec: str) -> str:
        if isinstance(value, dict):
            return _render_message(cast(MessageDetail, value), timezone, us_units)
        if spec == "time" and timezone:
            return f"{datetime.fromisoformat(value).astimezone(timezone):%a %d %b %H:%M}"
        if spec == "field" and timezone:
            return FIELD_LABELS.get(value) or str(value)
        if isinstance(value, str):
            return f"'{value}'" if spec == "quoted" else value
        number_format, _, unit = spec.partition(" ")
        if unit and us_units:
            return f"{(FAHRENHEIT if unit == 'C' else FAHRENHEIT_DIFFERENCE).from_si(value):.1f} F"
        return f"{value:{number_format}} {unit}".rstrip()

    def fill_placeholder(match: re.Match[str]) -> str:
        is_field, name, spec, separator = match.groups()
        if is_field:
            return format_value(name, "field")
        value = detail["params"][name]
        items = value if isinstance(value, list) else [value]
        return (separator or ", ").join(format_value(item, spec) for item in items)

    return _PLACEHOLDER.sub(fill_placeholder, TEMPLATES[detail["code"]])
