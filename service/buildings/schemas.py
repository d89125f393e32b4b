"""Requests and responses for buildings, their parts, versions and tariff changes."""

from collections.abc import Collection
from datetime import date, datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

from building_models.documents import suggest_name
from building_models.documents.base import Document
from building_models.messages import WithWarnings
from service.core.errors import InvalidError

ChangeKind = Annotated[
    Literal["correction", "new_rate"] | None,
    Field(
        description="A `correction` reprices every day of the latest rate. A `new_rate` leaves "
        "the days before `effective_date` unchanged. Default: `new_rate` with an `effective_date` "
        "or another currency, and otherwise `correction`."
    ),
]

EffectiveDate = Annotated[
    date | None,
    Field(description="The rate's first local day, up to a year ahead. Default: today."),
]


def require_part(field: str, kind: str, name: str, valid: Collection[str]) -> None:
    """Raise InvalidError if the zone or air handler id `name` is not in `valid`."""
    if name not in valid:
        raise InvalidError(
            f"The building has no {kind} '{name}'.", remedy=suggest_name(name, valid), field=field
        )


class TariffChange(Document):
    """Which days an edit of the tariff applies to."""

    tariff_change: ChangeKind = None
    effective_date: EffectiveDate = None

    def describe_change(self) -> dict[str, str]:
        """Return the given fields for the audit log."""
        return self.model_dump(mode="json", include={*TariffChange.model_fields}, exclude_none=True)


class FieldChange(BaseModel):
    """Values are in SI units. `before` or `after` is omitted where the document omits the field."""

    path: list[str] = Field(
        description='Such as `["zones", "east", "area_m2"]`. A wall\'s key is its two zone ids, '
        "joined by a newline."
    )
    before: Any = None
    after: Any = None


class MergePreview(WithWarnings):
    document: dict[str, Any] = Field(description="Ready to PUT, with the latest `etag`.")
    version: int = Field(description="The latest.")
    base_version: int | None = Field(description="That of `etag`; `null` if it names none.")
    changes: list[FieldChange] = Field(description="From the latest version to `document`.")
    conflicts: list[list[str]] = Field(description="The paths that both sides have changed.")


class BuildingVersion(BaseModel):
    version: int
    created_at: datetime
    author: str | None = Field(description="As in the audit log, while that retains it.")
    change_count: int
    changes: list[FieldChange] = Field(description="From the version before; the first 200.")


class CalibratedValues(BaseModel):
    """The fit's values, by part and field. They replace the document's, which cannot be edited."""

    zones: dict[str, dict[str, float]] = {}
    air_handlers: dict[str, dict[str, float]] = {}
    walls: dict[str, dict[str, float]] = {}
