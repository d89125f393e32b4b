"""Import response models, and the summary of the columns that were read."""

from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import BaseModel, Field
from pydantic.json_schema import SkipJsonSchema

from building_models.arrays import Array, Indices
from building_models.documents.base import MAX_SERIES_LENGTH
from building_models.messages import Message, WithWarnings
from building_models.times import format_iso, from_seconds
from building_models.timeseries import FOREVER_S
from service.imports.columns.column import Column, compute_forecast_ends
from service.imports.errors import format_list, make_file_error, quote_text
from service.imports.profiles import DayProfile, ProfileBuilder
from service.imports.schemas import Kind
from service.imports.timestamps.utc_times import compute_median_step_s

_MAX_WARNINGS, _STEP_SAMPLE_SIZE = 50, 5000
_MAX_STORED_POINTS = 200


class ImportedPoint(BaseModel):
    time: str = Field(description="In UTC. For an interval, its start.")
    value: float = Field(description="In the unit of the field.")
    end: str | None = Field(None, description="Of a forecast value, or of a reading's interval.")
    stored_at: str | None = Field(
        None, description="A reading's time. Null if it holds, and is stored at each step to `end`."
    )


class ImportedColumn(BaseModel):
    column: str
    series: str
    kind: Kind | None
    zone: str | None
    air_handler: str | None
    unit: str = Field(description="The unit that the file's values were taken to be in.")
    values: int
    missing: int
    first: ImportedPoint | None


class StoredImport(WithWarnings):
    import_id: int | None = Field(None, description="For undoing it; null if nothing was stored.")


class SeriesImport(StoredImport):
    start: str
    end: str = Field(description="The last time, as `start` is the first.")
    timezone: str = Field("UTC", description="The building's, which `profiles` are in.")
    profiles: list[DayProfile] = Field(
        [], description="In a preview, the mean day of up to two series, to check the time zone by."
    )


class ImportResponse(SeriesImport):
    points: list[ImportedPoint] = Field(
        description="One series in time order, without its missing values. Empty for several. "
        f"Except in a dry run, only the first {_MAX_STORED_POINTS}."
    )
    warnings: list[str] = Field(description="What was assumed or left out.")
    columns: list[ImportedColumn]
    step_minutes: float = Field(description="The usual spacing.")
    stored: int = Field(
        0, description="Readings and forecast values that changed. 0 for a repeat or a dry run."
    )
    plan_id: int | None = Field(None, description="The plan that new forecasts led to.")
    needs_plan: SkipJsonSchema[bool] = Field(False, exclude=True)  # For `add_plan`.


class ZoneListResponse(StoredImport):
    building: dict[str, Any] = Field(description="A building document.")
    version: int | None = Field(None, description="The version in force; null in a dry run.")


class TrendPattern(BaseModel):
    """Points whose names differ only in their equipment."""

    pattern: str
    count: int
    mapped: int = Field(description="How many of them will be imported. `notes` says why not all.")
    examples: list[str]
    field: str | None = Field(description="Null for points of no use.")
    equipment: str | None = Field(description="The first example's zone or air handler.")
    unit: str | None = Field(description="The first example's, in the file.")
    units: list[str] = Field(description="Those that the field can be in.")
    samples: list[float] = Field(description="A low, a middle and a high value, as written.")
    confidence: float = Field(description="A rank from 0 to 1, not a probability; 0 if withdrawn.")
    corrected: bool
    notes: list[str]


class BoxMatch(BaseModel):
    box: str = Field(description="As the file names it.")
    zone: str | None = Field(description="Null if it is none of the building's zones.")
    proposed: bool = Field(description="Whether only its number or the zone's name matched.")
    corrected: bool


class TrendImportResponse(SeriesImport):
    patterns: list[TrendPattern]
    mapping: dict[str, Any] | None = Field(description="Null if no point can be imported.")
    building: dict[str, Any] | None = Field(
        description="The building document with the proposed zones; null if there are none."
    )
    unknown_zones: list[str] = Field(description="Boxes in the file that the building lacks.")
    boxes: list[BoxMatch] = Field(description="Empty for a new building.")
    zones_without_points: list[str]
    imported: ImportResponse | None = Field(None, description="Null until it is confirmed.")


class TariffImportResponse(StoredImport):
    tariff: dict[str, Any] = Field(description="The building document's `tariff`.")
    warnings: list[str] = Field(description="They name all that is not modelled.")
    version: int | None = Field(description="The version in force; null in a dry run.")


class MappingNames(BaseModel):
    items: list[str]


class ImportSummary:
    """Accumulates columns and builds the import response."""

    def __init__(self, shows_points: bool, timezone: ZoneInfo, is_preview: bool) -> None:
        self._timezone, self._is_preview = timezone, is_preview
        self._profiles = ProfileBuilder(timezone)
        self._shows_points, self._points = shows_points, list[ImportedPoint]()
        self._columns: list[ImportedColumn] = []
        self._spans_s: list[tuple[float, float, float]] = []

    def add_column(self, column: Column) -> None:
        target, known = column.target, column.known_indices
        max_count = MAX_SERIES_LENGTH if self._is_preview else _MAX_STORED_POINTS
        shown_count = min(max_count if self._shows_points else 1, column.count)
        shown = np.arange(shown_count) if isinstance(known, slice) else known[:shown_count]
        self._points = _build_points(column, shown)
        self._columns.append(
            ImportedColumn(
                column=column.header,
                series=target.series,
                kind=target.kind,
                zone=target.equipment if target.field.group == "zones" else None,
                air_handler=target.equipment if target.field.group == "air_handlers" else None,
                unit=column.unit.name,
                values=column.count,
                missing=len(column.values) - column.count,
                first=next(iter(self._points), None),
            )
        )
        if self._is_preview:
            self._profiles.add_values(target.series, column.start_s, column.values)
        if column.count:
            step_s = compute_median_step_s(column.start_s[:_STEP_SAMPLE_SIZE])
            self._spans_s.append((column.start_s[0], column.start_s[-1], step_s))

    def build_response(self, warnings: list[str]) -> ImportResponse:
        columns, points = self._columns, self._points if self._shows_points else []
        if not self._spans_s:
            detail = f"Every value under {quote_text(columns[0].column)} is missing."
            raise make_file_error(detail, "Choose another `column`, or another file.")
        if missing_count := sum(column.missing for column in columns):
            names = format_list([column.column for column in columns if column.missing])
            warnings.append(Message("values_missing", count=missing_count, columns=names))
        if self._is_preview and points and columns[0].values > len(points):
            warnings.append(Message("preview_truncated", count=len(points)))
        first_s, last_s, step_s = np.array(self._spans_s).T
        return ImportResponse(
            points=points,
            warnings=list(dict.fromkeys(warnings))[:_MAX_WARNINGS],
            columns=columns,
            start=format_iso(from_seconds(first_s.min())),
            end=format_iso(from_seconds(last_s.max())),
            timezone=self._timezone.key,
            profiles=self._profiles.build_profiles(),
            step_minutes=np.median(step_s) / 60,
        )


def _build_points(column: Column, indices: Indices) -> list[ImportedPoint]:
    def format_times(times_s: Array, applies: object = True) -> list[Any]:
        if not applies:
            return [None] * len(indices)
        times = np.rint(1e6 * times_s[indices].clip(max=FOREVER_S)).astype("datetime64[us]")
        texts = np.datetime_as_string(times, timezone="UTC").tolist()
        pairs = zip(texts, (times_s[indices] < FOREVER_S).tolist(), strict=True)
        return [text.replace(".000000", "") if is_finite else None for text, is_finite in pairs]

    if column.target.kind == "forecast":
        ends = format_times(compute_forecast_ends(column)[0])
    else:
        ends = format_times(column.start_s + column.length_s, column.marks)
    stored = format_times(
        column.reading_times_s, column.target.kind == "measurement" and not column.holds
    )
    rows = zip(
        format_times(column.start_s), column.values[indices].tolist(), ends, stored, strict=True
    )
    return [
        ImportedPoint(time=time, value=value, end=end, stored_at=stored_at)
        for time, value, end, stored_at in rows
    ]
