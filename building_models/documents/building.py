"""The building document."""

import math
from collections.abc import Collection, Sequence
from functools import cache, reduce
from operator import getitem
from typing import Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import (
    ConfigDict,
    Field,
    ModelWrapValidatorHandler,
    PrivateAttr,
    field_validator,
    model_validator,
)

from building_models.documents import defaults
from building_models.documents.base import (
    MAX_STEPS,
    MAX_WALLS,
    MAX_ZONE_STEPS,
    MAX_ZONES,
    Document,
    Location,
    Number,
    Text,
    iter_us_fields,
    reject_field,
    suggest_name,
    validate_with_input_units,
)
from building_models.documents.equipment import AirHandler, Wall, Zone
from building_models.documents.operation import (
    Comfort,
    Holidays,
    Minutes,
    Safety,
    Schedule,
    Ventilation,
)
from building_models.documents.tariff import Tariff
from building_models.units import FAHRENHEIT

EXAMPLE: dict[str, Any] = {
    "name": "Head office",
    "timezone": "America/Chicago",
    "location": {"latitude": 41.88, "longitude": -87.63},
    "tariff": {"currency": "USD", "demand_charge_per_kw": 15},
    "air_handlers": [{"id": "ahu-1", "max_flow_kg_s": 1.5, "supply_temp_range_c": [13, 18]}],
    "zones": [
        {"id": "east", "air_handler": "ahu-1", "area_m2": 120, "max_flow_kg_s": 0.7},
        {"id": "core", "air_handler": "ahu-1", "area_m2": 200, "max_flow_kg_s": 1.0},
    ],
    "walls": [{"zones": ["east", "core"]}],
}


class Coordinates(Document):
    """Where the building is, in degrees."""

    latitude: Number = Field(ge=-90, le=90, description="North is positive.")
    longitude: Number = Field(ge=-180, le=180, description="East is positive.")


class Building(Document):
    """A building. Only the time zone, ids, areas and maximum airflows are required."""

    model_config = ConfigDict(json_schema_extra={"examples": [EXAMPLE]})

    etag: Text | None = Field(
        None,
        description="The `ETag` of the version that a file was downloaded from. A PUT treats it "
        "as `If-Match`. It is not stored.",
    )
    name: Text | None = None
    timezone: Text = Field(description="An IANA name, such as America/Chicago.")
    location: Coordinates | None = Field(None, description="For the weather.")
    units: Literal["si", "us"] | None = Field(
        None, description="Those to show people. Default: `us` if any field is written in them."
    )
    clock: Literal["real", "simulated"] = Field(
        "real", description="With 'simulated', now is the time of the latest measurement."
    )
    step_minutes: Minutes = Field(15, description="The length of one step of the plan.")
    horizon_hours: Number = Field(24, gt=0, le=168, description="How far ahead to plan.")
    plan_style: Literal["practical", "least_cost"] = Field(
        "practical",
        description="`practical` keeps to drift limits, puts a cost on fan starts and is cautious "
        "where the model is poor. `least_cost` does none of those.",
    )
    tariff: Tariff = Field(default_factory=Tariff)
    comfort: Comfort = Field(default_factory=Comfort)
    safety: Safety = Field(default_factory=Safety)
    ventilation: Ventilation = Field(default_factory=Ventilation)
    occupancy_schedule: Schedule | None = Field(
        None, description="Applies where no occupancy is posted. Default: weekdays, 07:00-19:00."
    )
    holidays: Holidays = Field(
        (), description="Such as 12-25 or 11-thu-4. Only periods that list 'holiday' apply."
    )
    gas_efficiency: Number = Field(0.8, ge=0.1, le=1.2, description="Heat per unit of gas.")
    air_handlers: list[AirHandler] = Field(min_length=1, max_length=MAX_ZONES, fail_fast=True)
    zones: list[Zone] = Field(min_length=1, max_length=MAX_ZONES, fail_fast=True)
    walls: list[Wall] = Field(default_factory=list, max_length=MAX_WALLS, fail_fast=True)

    _in_us_units: list[tuple[Location, str, Any]] = PrivateAttr(default_factory=list)

    def dump_input(self) -> dict[str, Any]:
        """Return the document as JSON values, with each field in the units of its input."""
        document = super().dump_input()
        document.pop("etag", None)
        for (*path, si_name), us_name, value in self._in_us_units:
            part: Any = reduce(getitem, path, document)  # type: ignore[arg-type]
            fields = [(us_name, value) if name == si_name else (name, part[name]) for name in part]
            part.clear()
            part.update(fields)
        return document

    @property
    def shows_us_units(self) -> bool:
        return self.units == "us" if self.units else bool(self._in_us_units)

    @property
    def steps(self) -> int:
        """The number of steps that covers the horizon."""
        return max(1, math.ceil(round(60 * self.horizon_hours / self.step_minutes, 6)))

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, name: str) -> str:
        if name not in _load_timezones():
            reject_field(
                (), f"'{name}' is not an IANA time zone.", suggest_name(name, _load_timezones())
            )
        return name

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        remedy = "Shorten the horizon or lengthen step_minutes."
        if self.steps > MAX_STEPS:
            reject_field(
                ("horizon_hours",), f"{self.steps} steps; the limit is {MAX_STEPS}.", remedy
            )
        if (size := self.steps * len(self.zones)) > MAX_ZONE_STEPS:
            cause = f"Zones times steps is {size:,}; the limit is {MAX_ZONE_STEPS:,}."
            reject_field(("horizon_hours",), cause, remedy)
        return self

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        handlers = _collect_unique_ids("air_handlers", self.air_handlers)
        zones = _collect_unique_ids("zones", self.zones)
        for index, zone in enumerate(self.zones):
            _require_reference(
                ("zones", index, "air_handler"), "air handler", zone.air_handler, handlers
            )
        joined: set[frozenset[str]] = set()
        for index, wall in enumerate(self.walls):
            location, pair = ("walls", index, "zones"), frozenset(wall.zones)
            for name in wall.zones:
                _require_reference(location, "zone", name, zones)
            if len(pair) == 1:
                reject_field(location, "A wall joins two different zones.")
            if pair in joined:
                remedy = "List each pair once, in either order."
                reject_field(location, "These zones are already joined.", remedy)
            joined.add(pair)
        return self

    @model_validator(mode="after")
    def _check_discharge_limits(self) -> Self:
        warmest_c = {handler.id: handler.supply_limits_c[1] for handler in self.air_handlers}
        for index, zone in enumerate(self.zones):
            limit_c, supply_c = zone.max_discharge_temp_c, warmest_c[zone.air_handler]
            if limit_c is not None and limit_c <= supply_c:
                template = "The supply air can be {:g} {} already."
                reject_field(
                    ("zones", index, "max_discharge_temp_c"),
                    template.format(supply_c, "C"),
                    "Give a higher limit.",
                    code="below_supply_temp",
                    params={"supply_c": supply_c},
                    us_cause=template.format(FAHRENHEIT.from_si(supply_c), "F"),
                )
        return self

    @model_validator(mode="after")
    def _check_deadband_fits(self) -> Self:
        limits = (resolve_zone_setting(self, "safety", *item) for item in defaults.SAFETY.items())
        for index, (heating_c, cooling_c, deadband_k) in enumerate(zip(*limits, strict=True)):
            if round(cooling_c[1] - heating_c[0], 9) < deadband_k:
                reject_field(
                    ("zones", index, "safety") if self.zones[index].safety else ("safety",),
                    f"No heating setpoint in its range is {deadband_k:g} K below a cooling "
                    "setpoint in its range.",
                    "Widen a range, or lower deadband_k.",
                    code="deadband_too_wide",
                    params={"deadband_k": deadband_k},
                )
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _record_input_units(cls, data: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        building = validate_with_input_units(data, validate)
        if isinstance(data, dict):
            building._in_us_units = list(iter_us_fields(building, data))
        return building


def resolve_zone_setting(building: Building, group: str, field: str, default: object) -> list[Any]:
    """Return each zone's value of `group.field`, or else the building's, or else `default`."""
    shared = getattr(getattr(building, group), field)
    shared = default if shared is None else shared
    own = (getattr(getattr(zone, group), field, None) for zone in building.zones)
    return [shared if value is None else value for value in own]


@cache
def _load_timezones() -> dict[str, None]:
    # These two name the host's own setting, so a building would change with the server.
    return dict.fromkeys(sorted(available_timezones() - {"localtime", "Factory"}))


def _collect_unique_ids(field: str, parts: Sequence[AirHandler | Zone]) -> Collection[str]:
    ids: dict[str, None] = {}
    for index, part in enumerate(parts):
        if part.id in ids:
            reject_field(
                (field, index, "id"), f"'{part.id}' is used twice.", "Give each its own id."
            )
        ids[part.id] = None
    return ids


def _require_reference(location: Location, kind: str, name: str, valid: Collection[str]) -> None:
    if name not in valid:
        reject_field(location, f"There is no {kind} '{name}'.", suggest_name(name, valid))
