"""Faults as the API shows them, and the requests that review them."""

from datetime import datetime
from typing import Any, Literal
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field

from building_models.diagnostics import KINDS, Fault
from building_models.documents.base import Document
from building_models.messages import Message, MessageDetail, format_for_display
from building_models.units import FAHRENHEIT_DIFFERENCE
from service.alerts.schemas import Acknowledgement
from service.faults.tables import FaultRow
from service.http.pages import NextLink

type FaultState = Literal["open", "dismissed", "closed"]


class DismissalRequest(Document):
    model_config = ConfigDict(json_schema_extra={"examples": [{"reason": "The room is unused."}]})

    reason: str = Field(max_length=2000, pattern=r"\S", description="Why this is no fault.")


class FaultPoint(BaseModel):
    field: str
    id: str | None = Field(description="The zone or air handler; `null` for the building.")


class FaultEvidence(BaseModel):
    hours: float = Field(description="With the symptom.")
    observed_hours: float = Field(description="In which the symptom could have shown.")
    day_count: int
    conditions: list[int] = Field(description="Guideline 36's fault conditions seen with it.")
    points: list[FaultPoint]
    start: datetime = Field(description="Of the period that shows it best.")
    end: datetime


class Finding(BaseModel):
    """A fault as detection reports it."""

    kind: str
    title: str
    zone: str | None
    air_handler: str | None
    affected_zones: list[str]
    since: datetime
    last_seen: datetime
    repaired_at: datetime | None
    cost_per_day: float = Field(
        description="Of energy, in the tariff's currency. Negative if night air saves more by day."
    )
    currency: str | None
    discomfort_kh_per_day: float = Field(description="Summed over the affected zones.")
    discomfort_fh_per_day: float
    threat: Literal["comfort", "equipment"] | None = Field(description="If set, it has an alert.")
    message: str
    remedy: str
    message_detail: MessageDetail
    remedy_detail: MessageDetail
    evidence: FaultEvidence


class FaultDocument(Finding):
    id: int
    building_id: str
    state: FaultState
    closed_at: datetime | None = Field(
        description="Without `repaired_at`, its readings or equipment were removed, or another "
        "fault explains it."
    )
    acknowledgement: Acknowledgement | None
    dismissal: Acknowledgement | None = Field(description="Its `note` is the reason.")


class SkippedCheckDocument(BaseModel):
    check: str = Field(description="The kind of fault that cannot be found.")
    title: str
    owner: Literal["zone", "air_handler"]
    ids: list[str]
    needs: list[str] = Field(description="The reading fields that are missing.")


class FaultPage(BaseModel):
    items: list[FaultDocument]
    next: NextLink


class BuildingFaultPage(FaultPage):
    examined_until: datetime | None = Field(description="The latest reading that was examined.")
    pending: bool = Field(description="Whether some stored readings are still unexamined.")
    failure: str | None = Field(description="Why the last examination failed, if it did.")
    skipped_checks: list[SkippedCheckDocument]


class FaultSeries(FaultPoint):
    values: list[float | None] = Field(description="In SI units, one for each step.")


class FaultChart(BaseModel):
    start: datetime
    step_minutes: int
    series: list[FaultSeries]


def encode_finding(fault: Fault, currency: str | None) -> Finding:
    fields: dict[str, Any] = fault.model_dump(mode="json")
    for name, detail in (("message", fault.message), ("remedy", fault.remedy)):
        fields |= {name: Message(detail["code"], **detail["params"]), f"{name}_detail": detail}
    return Finding(
        **fields,
        title=KINDS[fault.kind].title,
        currency=currency,
        discomfort_fh_per_day=FAHRENHEIT_DIFFERENCE.from_si(fault.discomfort_kh_per_day),
    )


def encode_fault(row: FaultRow, building_id: str) -> FaultDocument:
    return FaultDocument.model_validate(
        dict(encode_finding(Fault.model_validate(row.document), row.currency))
        | {name: getattr(row, name) for name in ("id", "closed_at", "acknowledgement", "dismissal")}
        | {"building_id": building_id}
        | {"state": "closed" if row.closed_at else "dismissed" if row.dismissal else "open"}
    )


def encode_skipped_check(check: dict[str, Any]) -> SkippedCheckDocument:
    return SkippedCheckDocument(**check, title=KINDS[check["check"]].title)


def list_csv_columns(us_units: bool) -> list[str]:
    discomfort = "discomfort_fh_per_day" if us_units else "discomfort_kh_per_day"
    return [
        *("kind", "zone", "air_handler", "cost_per_day", "currency", discomfort, "threat"),
        *("since", "last_seen", "repaired_at", "message", "remedy", "affected_zones"),
    ]


def format_csv_cells(finding: Finding, timezone: ZoneInfo, us_units: bool) -> list[object]:
    """Return the cells of `list_csv_columns`, with local times."""
    cells = dict(finding) | {
        "message": format_for_display(finding.message_detail, timezone, us_units),
        "remedy": format_for_display(finding.remedy_detail, timezone, us_units),
        "affected_zones": ", ".join(finding.affected_zones),
    }
    return [
        value.astimezone(timezone).isoformat() if isinstance(value, datetime) else value
        for value in map(cells.get, list_csv_columns(us_units))
    ]
