"""Schemas of alerts, diagnostics snapshots and the BACnet client's status."""

from collections.abc import Collection, Sequence
from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from building_models.documents.base import Document
from building_models.estimation.state import Fault
from building_models.messages import MessageDetail
from service.alerts.tables import AlertRow


class AlertKind(StrEnum):
    PLANS_FAILING = "plans_failing"
    PLAN_OVERDUE = "plan_overdue"
    POLLING_STOPPED = "polling_stopped"
    READINGS_STOPPED = "readings_stopped"
    FORECASTS_STALE = "forecasts_stale"
    BAD_SENSORS = "bad_sensors"
    NOT_FOLLOWING = "not_following"
    UNSAFE_TEMPERATURE = "unsafe_temperature"
    WRITES_REFUSED = "writes_refused"
    WRITES_OUTRANKED = "writes_outranked"
    CONTROLLERS_UNREACHABLE = "controllers_unreachable"
    POINTS_UNRELEASED = "points_unreleased"
    POINTS_MISMATCHED = "points_mismatched"
    FEEDS_FAILING = "feeds_failing"
    OVERRIDES_SUSPENDED = "overrides_suspended"
    BAND_OUTSIDE_ENVELOPE = "band_outside_envelope"
    FAULTS_THREATEN_COMFORT = "faults_threaten_comfort"
    FAULTS_THREATEN_EQUIPMENT = "faults_threaten_equipment"
    DISK_FULL = "disk_full"


class AlertSeverity(StrEnum):
    CRITICAL = "critical"
    WARNING = "warning"


class AcknowledgementRequest(Document):
    model_config = ConfigDict(json_schema_extra={"examples": [{"note": "A technician is booked."}]})

    note: str = Field("", max_length=2000, description="What was found, or will be done.")


class Acknowledgement(BaseModel):
    note: str
    by: str = Field(description="The name of the person or key, or else the key's id.")
    time: datetime = Field(description="By the service's clock.")


class Alert(BaseModel):
    id: int = Field(description="Negative until the alert is stored, which happens once a minute.")
    building_id: str
    kind: AlertKind
    severity: AlertSeverity = Field(
        description="`critical`: the building is not run by a current plan, or a room or "
        "equipment is unsafe."
    )
    since: datetime = Field(description="When the condition began, in the building's time.")
    cleared_at: datetime | None = Field(description="When it cleared; otherwise `null`.")
    message: str
    message_detail: MessageDetail | None = Field(
        None, description="The code and parameters of `message`; `null` if read from storage."
    )
    remedy: str
    zones: list[str] = Field(description="The zones concerned; empty for the whole building.")
    acknowledgement: Acknowledgement | None = Field(
        None, description="The latest one. It is removed if the alert worsens."
    )

    @classmethod
    def from_row(cls, row: AlertRow, building_id: str) -> Alert:
        return cls.model_validate({**vars(row), "building_id": building_id})


class ComfortSummary(BaseModel):
    """The latest valid zone temperatures, compared with the comfort band in force."""

    time: datetime = Field(description="The time of the latest reading checked.")
    zones_read: int
    too_warm: int = Field(description="Zones more than 0.5 K above their band.")
    too_cold: int = Field(description="Zones more than 0.5 K below their band.")
    worst_zone: str | None = Field(description="`null` when both counts are 0.")
    worst_k: float = Field(description="How far that zone is above its band; negative if below.")


class SuspendedOverride(BaseModel):
    message: str
    zones: list[str]
    since: datetime
    until: datetime  # the override's end


class DiagnosticsSnapshot(BaseModel):
    """The alert inputs that need more than the building's row. Stored as JSON by field name.

    It does not depend on the current time, except through a trial's switches.
    """

    checked_at: datetime
    revision: int
    version: int
    forecast_revision: int
    control_mode: str
    # Whether the BMS is to follow the setpoints, until `switches_at`. None in older snapshots.
    active: bool | None = None
    switches_at: datetime | None = None
    read_until: datetime | None
    timezone: str
    zone_count: int
    # When the building was created or last switched on. Plans and polls are expected from then.
    on_since: datetime
    forecast_ends: dict[str, datetime]
    # Start times, by fault and then by zone or air handler. The key is the fault's name for a zone
    # temperature, and a `make_fault_key` result for any other field.
    sensor_faults: dict[str, dict[str, datetime]] = {}
    straying: dict[str, datetime] = {}
    untracked_handlers: dict[str, datetime] = {}
    # Since when, by `cold` or `hot` and then by zone.
    unsafe: dict[str, dict[str, datetime]] = {}
    comfort: ComfortSummary | None = None
    suspended_overrides: list[SuspendedOverride] = []
    # The zones whose comfort band the safety envelope alters. It has no default, so that a snapshot
    # stored without it is rebuilt.
    clamped_band_zones: list[str]


def make_fault_key(name: str, fault: Fault) -> str:
    return f"{name}:{fault.name}"


def parse_fault_key(key: str) -> tuple[str, Fault]:
    name, _, fault = key.partition(":")
    return name, Fault[fault]


MAX_PROBLEMS, MAX_LISTED_PROBLEMS, MAX_PROBLEM_LENGTH = 10_000, 3, 200

ProblemKind = Literal["refused", "outranked", "unreachable", "unreleased", "mismatched"]


def _replace_unprintable(text: str) -> str:
    """Replace unprintable characters, so that a controller's text cannot fail validation."""
    return "".join(character if character.isprintable() else " " for character in text)


PrintableText = Annotated[str, Field(max_length=2000), AfterValidator(_replace_unprintable)]


class ClientProblem(Document):
    kind: ProblemKind
    device: PrintableText | None = None
    object: PrintableText | None = None
    zone: PrintableText | None = None
    air_handler: PrintableText | None = None
    field: PrintableText | None = None
    detail: PrintableText | None = None

    def __str__(self) -> str:
        point = " ".join(filter(None, (self.device, self.object))) or "a point"
        binding = " ".join(filter(None, (self.zone or self.air_handler, self.field)))
        text = (
            point
            + (f" ({binding})" if binding else "")
            + (f": {self.detail}" if self.detail else "")
        )
        return text[:MAX_PROBLEM_LENGTH].rstrip(". ")


class HeartbeatStatuses(Document):
    """Ids of the zones and air handlers that the client writes to, by heartbeat status."""

    verified: list[PrintableText] = Field(
        [], description="The watchdog was seen to release the points."
    )
    unverified: list[PrintableText] = Field([], description="The watchdog has yet to be tested.")
    failed: list[PrintableText] = Field(
        [], description="The heartbeat or the watchdog does not work."
    )
    missing: list[PrintableText] = Field([], description="The controller has no heartbeat row.")

    def filter_ids(self, part_ids: Collection[str]) -> HeartbeatStatuses:
        """Drop duplicates and ids not in `part_ids`, which bounds the stored size."""
        return HeartbeatStatuses(
            **{status: sorted(set(ids) & set(part_ids)) for status, ids in self}
        )


class ClientState(Document):
    holds_points: bool | None = Field(None, description="Whether any point may be commanded now.")
    heartbeats: HeartbeatStatuses | None = None


class ClientStatus(ClientState):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"problems": [{"kind": "unreachable", "device": "192.0.2.21:47808"}]}]
        }
    )

    problems: list[ClientProblem] = Field(
        max_length=MAX_PROBLEMS, fail_fast=True, description="Every current problem."
    )


class ProblemSummary(BaseModel):
    since: datetime
    cases: str
    zones: list[str]


def summarize_problems(
    problems: Sequence[ClientProblem],
    zone_ids: Collection[str],
    previous: dict[str, Any] | None,
    now: datetime,
) -> dict[str, Any] | None:
    """Return a summary for each problem kind, kept short because every poll reads the row."""
    by_kind = {}
    for kind in sorted({problem.kind for problem in problems}):
        matching = [problem for problem in problems if problem.kind == kind]
        cases = sorted(set(map(str, matching)))
        suffix = (
            f"; and {len(cases) - MAX_LISTED_PROBLEMS:,} more"
            if len(cases) > MAX_LISTED_PROBLEMS
            else ""
        )
        by_kind[str(kind)] = ProblemSummary(
            since=previous[kind]["since"] if previous and kind in previous else now,
            cases="; ".join(cases[:MAX_LISTED_PROBLEMS]) + suffix,
            zones=sorted({problem.zone or "" for problem in matching}.intersection(zone_ids)),
        ).model_dump(mode="json")
    return by_kind or None


class Finding(NamedTuple):
    kind: AlertKind
    severity: AlertSeverity
    since: datetime
    message: str
    remedy: str
    zones: tuple[str, ...] = ()
