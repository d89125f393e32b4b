"""A poll's response in encoded form, which any process can store, load and serve."""

import hashlib
import threading
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import orjson
from isal import isal_zlib as zlib

from building_models.control.plan import encode_optional, group_by_id
from building_models.control.setpoints import (
    OPTIONAL_HANDLER_FIELDS,
    Setpoints,
    clamp_to_envelope,
)
from building_models.site.site import Site, cache_on_site
from building_models.times import format_iso
from building_models.units import convert_to_us_units
from service.db.array_codec import pack_arrays
from service.http.parameters import UnitSystem
from service.plans.tables import PlanRow
from service.setpoints.schemas import SetpointsMode

_LIMITS = "occupied_limits"


@dataclass
class SetpointsPayload:
    """A poll's response, without `time` and `plan_age_s`."""

    mode: SetpointsMode
    active: bool
    plan_id: int | None
    planned_at: datetime | None
    valid_until: datetime
    changes_at: datetime | None  # when a feedback reading expires, or a control starts or ends
    parts: dict[str, bytes]  # `zones`, `air_handlers` and `occupied_limits`, as JSON in SI units
    packed_history: bytes  # for `SetpointsRow.packed`
    is_stored: bool = False
    _recording_lock: threading.Lock = field(default_factory=threading.Lock)

    def to_bytes(self) -> bytes:
        times = self.planned_at, self.valid_until, self.changes_at
        header = orjson.dumps([self.mode, self.active, self.plan_id, times, list(self.parts)])
        return zlib.compress(b"\n".join([header, *self.parts.values(), self.packed_history]), 1)

    @classmethod
    def from_bytes(cls, packed: bytes) -> SetpointsPayload:
        header, _, content = zlib.decompress(packed).partition(b"\n")  # JSON escapes newlines.
        mode, active, plan_id, times, names = orjson.loads(header)
        *parts, packed_history = content.split(b"\n", len(names))
        planned_at, valid_until, changes_at = (t and datetime.fromisoformat(t) for t in times)
        return cls(
            SetpointsMode(mode),
            active,
            plan_id,
            planned_at,
            valid_until,
            changes_at,
            dict(zip(names, parts, strict=True)),
            packed_history,
            is_stored=True,
        )

    @property
    def size_bytes(self) -> int:
        return len(self.packed_history) + sum(map(len, self.parts.values()))

    @cached_property
    def digest(self) -> str:
        return hashlib.blake2b(self.encode_response(self.valid_until), digest_size=16).hexdigest()

    @cached_property
    def limits_digest(self) -> str:
        return hashlib.blake2b(self.parts[_LIMITS], digest_size=4).hexdigest()

    @cached_property
    def _us_parts(self) -> dict[str, bytes]:
        converted = convert_to_us_units(self.decode_parts())
        return {name: orjson.dumps(part) for name, part in converted.items()}

    def decode_parts(self) -> dict[str, Any]:
        return {name: orjson.loads(part) for name, part in self.parts.items()}

    def is_valid_at(self, now: datetime) -> bool:
        return self.changes_at is None or now < self.changes_at

    def encode_response(
        self, now: datetime, units: UnitSystem = "si", limits: bool = False
    ) -> bytes:
        age_s = max(int((now - self.planned_at).total_seconds()), 0) if self.planned_at else None
        header = {
            "time": format_iso(now.replace(microsecond=0)),
            "mode": self.mode,
            "active": self.active,
            "plan_id": self.plan_id,
            "plan_age_s": age_s,
            "valid_until": format_iso(self.valid_until),
        }
        parts = self._us_parts if units == "ip" else self.parts
        fragments = {
            name: orjson.Fragment(part) for name, part in parts.items() if limits or name != _LIMITS
        }
        return orjson.dumps(header | fragments)

    def claim_recording(self) -> bool:
        """Return True to the one caller that must write these setpoints to the history."""
        return self._recording_lock.acquire(blocking=False)

    def release_recording(self) -> None:
        """Let a later caller try again."""
        self._recording_lock.release()


def build_payload(
    site: Site,
    values: Setpoints,
    mode: SetpointsMode,
    valid_until: datetime,
    plan: PlanRow | None,
    changes_at: datetime | None,
    *,
    active: bool,
) -> SetpointsPayload:
    """Clamp `values` to the safety envelope and encode them."""
    if not np.isfinite(np.concatenate([values.supply_temp_c, *values.zones.values()])).all():
        raise ValueError("A setpoint is not a finite number")
    values = clamp_to_envelope(site, values)
    document = values.to_document(site) | {_LIMITS: _build_occupied_limits(site)}
    return SetpointsPayload(
        mode,
        active,
        plan.id if plan else None,
        plan.planned_at if plan else None,
        valid_until,
        changes_at,
        {name: orjson.dumps(part) for name, part in document.items()},
        _pack_history(site, values),
    )


@cache_on_site
def _build_occupied_limits(site: Site) -> dict[str, Any]:
    plant = site.plant
    heating_c, cooling_c = site.envelope.enforce_limits(*site.use.occupied_c.T)
    zone_limits = {
        "heating_setpoint_c": heating_c.round(9),
        "cooling_setpoint_c": cooling_c.round(9),
        "min_flow_kg_s": site.boxes.min_flow_kg_s.round(9),
    }
    handlers = group_by_id(site.handler_ids, {"supply_temp_c": plant.design_supply_c.round(9)})
    for name, values in (
        ("outdoor_air_kg_s", np.clip(plant.min_outdoor_air_kg_s, *plant.outdoor_air_range_kg_s.T)),
        ("duct_pressure_pa", plant.duct_pressure_range_pa[:, 1]),
    ):
        for index in np.flatnonzero(~np.isnan(values)):
            handlers[site.handler_ids[index]][name] = round(float(values[index]), 9)
    return {"zones": group_by_id(site.zone_ids, zone_limits), "air_handlers": handlers}


def _pack_history(site: Site, values: Setpoints) -> bytes:
    metadata: dict[str, Any] = {"zones": site.zone_ids, "air_handlers": site.handler_ids}
    # Stored as metadata, because readers treat the arrays as numeric zone values.
    if values.occupied is not None and values.run is not None:
        metadata |= {"occupied": values.occupied.tolist(), "run": values.run.tolist()}
    for name in OPTIONAL_HANDLER_FIELDS:
        if not np.isnan(optional_values := values.get_optional(name)).all():
            metadata[name] = encode_optional(optional_values).tolist()
    return pack_arrays({**values.zones, "supply_temp_c": values.supply_temp_c}, metadata)
