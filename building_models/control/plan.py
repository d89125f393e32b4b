"""A plan as it is published and stored."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from building_models.arrays import Array, Mask
from building_models.stored_keys import dump_fields, load_fields, store_as

_FORMAT = 1


class Fan(IntEnum):
    """Why an air handler runs in a step of a plan."""

    OFF = 0
    SETBACK = 1  # to hold the unoccupied band, which the BMS starts it for by itself
    EARLY = 2  # to heat or cool ahead of need
    OCCUPIED = 3


class PlannedHold(NamedTuple):
    """An override that was applied when the plan was computed."""

    id: int
    zone: str | None
    air_handler: str | None
    end_s: float


@store_as(
    "summary zone_ids handler_ids flow_kg_s reheat_kw temp_c handler_flow_kg_s supply_temp_c "
    "electric_kw holds fans fan_switched_at_s start_temp_c start_supply_temp_c humidity_lockout "
    "outdoor_air_kg_s people standby"
)
@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """Arrays are (zones, steps) or (handlers, steps); `temp_c` is at each step's end."""

    summary: dict[str, Any]  # the plan document without its series
    zone_ids: tuple[str, ...]
    handler_ids: tuple[str, ...]
    flow_kg_s: Array
    reheat_kw: Array
    temp_c: Array
    handler_flow_kg_s: Array
    supply_temp_c: Array
    electric_kw: Array  # (steps,)
    holds: tuple[PlannedHold, ...] = ()
    # These are None in plans stored by older releases.
    fans: Array | None = None  # values of Fan
    fan_switched_at_s: Array | None = None  # (handlers,): when each last started or stopped
    start_temp_c: Array | None = None  # (zones,)
    start_supply_temp_c: Array | None = None  # (handlers,): in the step before, or NaN
    humidity_lockout: Array | None = None  # 1 where it applies
    # These are also None for a building with no outdoor airflow range or standby band.
    outdoor_air_kg_s: Array | None = None  # the minimum intake, or NaN where the BMS sets it
    people: Array | None = None  # the head count that is ventilated for
    standby: Array | None = None  # 1 where a zone is treated as vacant in scheduled hours

    @cached_property
    def start(self) -> datetime:
        return datetime.fromisoformat(self.summary["start"])

    @property
    def step_minutes(self) -> int:
        return int(self.summary["step_minutes"])

    @cached_property
    def end(self) -> datetime:
        return self.start + len(self.temp_c.T) * timedelta(minutes=self.step_minutes)

    def covers(self, time: datetime) -> bool:
        return self.start <= time < self.end

    def get_step_index(self, time: datetime) -> int:
        return (time - self.start) // timedelta(minutes=self.step_minutes)

    def get_prior_supply_c(self, step: int) -> Array:
        """Return each supply air setpoint in the step before `step`, or NaN if it is unknown."""
        if step > 0:
            return self.supply_temp_c[:, step - 1]
        if self.start_supply_temp_c is None:
            return np.full(len(self.handler_ids), np.nan)
        return self.start_supply_temp_c

    def get_early_starts(self, step: int) -> Mask:
        """Return the air handlers that are requested to run in `step` while unoccupied."""
        if self.fans is None:
            return np.zeros(len(self.handler_ids), np.bool_)
        return np.asarray(self.fans[:, step] == Fan.EARLY)

    def to_document(self) -> dict[str, Any]:
        zones = {"flow_kg_s": self.flow_kg_s, "reheat_kw": self.reheat_kw, "temp_c": self.temp_c}
        handlers = {"flow_kg_s": self.handler_flow_kg_s, "supply_temp_c": self.supply_temp_c}
        if self.fans is not None:
            handlers["run"] = encode_run_requests(self.fans >= Fan.EARLY)
        if self.outdoor_air_kg_s is not None:
            handlers["outdoor_air_kg_s"] = encode_optional(self.outdoor_air_kg_s)
        if self.standby is not None:
            zones["standby"] = np.asarray(self.standby > 0)
        return self.summary | {
            "electric_kw": self.electric_kw.tolist(),
            "zones": group_by_id(self.zone_ids, zones),
            "air_handlers": group_by_id(self.handler_ids, handlers),
        }

    def to_parts(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Serialize to arrays and JSON metadata. `from_parts` is the exact inverse."""
        values = dump_fields(self)
        arrays = {key: value for key, value in values.items() if isinstance(value, np.ndarray)}
        metadata = {key: value for key, value in values.items() if key not in arrays}
        return arrays, metadata | {"holds": list(map(list, self.holds)), "format": _FORMAT}

    @classmethod
    def from_parts(cls, arrays: Mapping[str, Array], metadata: Mapping[str, Any]) -> Plan:
        if metadata["format"] != _FORMAT:
            raise ValueError(f"Plan format {metadata['format']} needs a newer zoneflow.")
        ids = {key: tuple(metadata[key]) for key in ("zone_ids", "handler_ids")}
        holds = tuple(PlannedHold(*hold) for hold in metadata.get("holds", ()))
        return load_fields(cls, {**arrays, **ids, "summary": metadata["summary"], "holds": holds})


def encode_run_requests(run: Mask) -> Array:
    """Return JSON values: true, or null to leave the fan to the BMS."""
    return np.where(run, True, np.array(None))


def encode_optional(values: Array) -> Array:
    """Return JSON values, with null for NaN."""
    return np.where(np.isnan(values), np.array(None), values)


def group_by_id(ids: tuple[str, ...], fields: Mapping[str, Array]) -> dict[str, dict[str, Any]]:
    """Convert arrays by field to JSON values by id and field."""
    rows = zip(ids, *(values.tolist() for values in fields.values()), strict=True)
    return {name: dict(zip(fields, values, strict=True)) for name, *values in rows}
