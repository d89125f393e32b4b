"""The options of the import routes."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from building_models.documents.base import FIRST_YEAR, LAST_YEAR, Document, Id, Text
from building_models.documents.operation import MAX_PRICE
from service.buildings.schemas import TariffChange
from service.controls.schemas import StartingMode
from service.http.pages import NextLink
from service.imports.tables import ImportKind

MAX_BOX_MATCHES = 1000
Kind = Literal["forecast", "measurement"]
Texts = Annotated[list[Text], Field(max_length=20)]


class FileOptions(Document):
    """Options for reading any table."""

    sheet: Text | None = Field(None, description="A workbook's sheet.")
    encoding: Text | None = Field(None, description="A code page, such as `cp1250`.")
    decimal: Literal["point", "comma"] | None = Field(None, description="The decimal mark.")


class ReadOptions(FileOptions):
    """Options for reading a time series table."""

    timezone: Text | None = Field(
        None, description="A name or an offset, such as `+10:00`, for times that have none."
    )
    date_order: Literal["dmy", "mdy"] | None = Field(None, description="Day or month first.")
    stamps: Literal["start", "end"] | None = Field(
        None, description="Which end of its interval a time marks."
    )
    interval_minutes: float | None = Field(
        None, ge=1, le=31 * 24 * 60, description="Each row's length, where the times do not tell."
    )
    energy: Literal["interval", "total"] | None = Field(
        None, description="Whether kWh are each interval's, or a meter's running total."
    )
    logged: Literal["intervals", "changes"] | None = Field(
        None, description="With `changes`, each reading holds until the next row."
    )
    time_column: Text | None = Field(None, description="The header of the times.")
    where: Texts = Field([], description="Keeps only some rows: `Name:N.Y.C.`. May be repeated.")
    missing: Texts = Field([], description="A further mark of a missing value, such as `-999`.")
    year: int | None = Field(
        None, ge=FIRST_YEAR, le=LAST_YEAR, description="The year to place an EPW file in."
    )
    kind: Kind | None = Field(
        None,
        description="For a field that can be either. Default: `forecast` for one series, and "
        "`measurement` in a mapping.",
    )


class ImportOptions(ReadOptions):
    """Give `series` or `mapping`. The rest is needed only where the file is ambiguous."""

    series: Text | None = Field(
        None,
        description="A forecast or measurement field. `raw` shows any column in a dry run.",
        examples=["price_per_kwh"],
    )
    zone: Id | None = Field(None, description="For a zone's field.")
    air_handler: Id | None = Field(None, description="For an air handler's field.")
    column: Text | None = Field(None, description="A header, a position, or a dotted JSON path.")
    unit: Text | None = Field(None, description="Such as `EUR/MWh`, `p/kWh`, `degF` or `cfm`.")
    mapping: Id | None = Field(None, description="A saved mapping, to read many columns at once.")
    dry_run: bool = Field(False, description="Show what would be read, and store nothing.")
    plan: bool = Field(True, description="With `false`, new forecasts are only stored.")


class TrendOptions(ReadOptions):
    """Options for reading a trend export, with corrections and the confirmation."""

    names_in: Text | None = Field(
        None, description="With a row for each point and time, the header of the points' names."
    )
    values_in: Text | None = Field(None, description="And the header of their values.")
    correct: list[Annotated[str, Field(max_length=400)]] = Field(
        [],
        max_length=80,
        description="`NAME=FIELD`, `NAME=FIELD,UNIT`, `NAME=FIELD,UNIT,EQUIPMENT` or `NAME=none`. "
        "It applies to every name of that pattern. May be repeated.",
    )
    match: list[Annotated[str, Field(max_length=400)]] = Field(
        [],
        max_length=MAX_BOX_MATCHES,
        description="A box's zone, as in `VAV-101=TU-101`, or `VAV-101=` for none. Repeatable.",
    )
    building_timezone: Text | None = Field(
        None, description="For a new building. Default: `timezone`.", examples=["America/Chicago"]
    )
    add_zones: bool = Field(False, description="Propose the zones that an existing building lacks.")
    serves: list[Annotated[str, Field(max_length=200)]] = Field(
        [],
        max_length=80,
        description="The air handler of new zones, as in `AHU-2=VAV-2-*`. May be repeated.",
    )
    save_as: Id = Field("trends", description="The mapping's name. It replaces any of that name.")
    confirm: bool = Field(False, description="Store the zones, the mapping and the readings.")


class ZoneListOptions(FileOptions):
    """Options for reading a box schedule."""

    timezone: Text | None = Field(
        None, description="The building's IANA time zone.", examples=["America/Chicago"]
    )
    area_unit: Text | None = Field(None, description="`m2` or `ft2`.")
    flow_unit: Text | None = Field(None, description="`kg/s`, `m3/h`, `L/s` or `cfm`.")
    reheat_unit: Text | None = Field(None, description="`W`, `kW`, `Btu/h` or `MBH`.")
    columns: Texts = Field([], description="Which header holds what: `id:Tag`. May be repeated.")
    missing: Texts = Field([], description="A further mark of a blank cell, such as `TBD`.")
    replace: bool = Field(
        False, description="Remove the zones that the list lacks. Default: merge, which keeps them."
    )
    mode: StartingMode = Field("shadow", description="Of a new building.")
    dry_run: bool = Field(False, description="Show the building, and store nothing.")


class TariffOptions(TariffChange):
    """Options for reading a URDB record."""

    label: Text | None = Field(None, description="The record's, if the file has several.")
    encoding: Text | None = Field(None, description="A code page, such as `cp1250`.")
    supply_price_per_kwh: float | None = Field(
        None,
        ge=0,
        le=MAX_PRICE,
        description="Added to a delivery-only record. Default: the tariff's present prices.",
    )
    dry_run: bool = Field(False, description="Show the tariff, and store nothing.")


class ImportRecord(BaseModel):
    id: int
    kind: ImportKind
    status: Literal["stored", "undone"]
    created_at: datetime
    author: str = Field(description="The name of the person or key, or `command_line`.")
    file_name: str | None
    start: datetime | None = Field(description="The first time in a file of series.")
    end: datetime | None
    series: list[str]
    stored: int = Field(description="Readings and forecast values that it changed.")
    version: int | None = Field(description="The building version that a list or tariff saved.")


class ImportPage(BaseModel):
    items: list[ImportRecord]
    next: NextLink
