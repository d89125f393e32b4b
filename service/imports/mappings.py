"""Mappings from many columns to zones and fields, and their storage."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any, Self

from pydantic import ConfigDict, Field, model_validator
from sqlalchemy import select
from sqlalchemy.orm import Session

from building_models.documents import suggest_name
from building_models.documents.base import Document, Id, Text, reject_field
from building_models.messages import Message
from building_models.site.site import Site
from service.auth.audit_log import Actor, record_audit_entry
from service.buildings.repository import find_building, load_site
from service.buildings.tables import BuildingRow
from service.core.errors import InvalidError, NotFoundError
from service.imports.columns.fields import (
    FIELDS,
    Target,
    require_series,
    resolve_equipment,
    resolve_kind,
)
from service.imports.errors import format_list, make_option_error, quote_text
from service.imports.formats.sheet import Sheet
from service.imports.formats.unit_spellings import format_unit_choices, read_unit
from service.imports.formats.upload import Upload
from service.imports.schemas import Kind, ReadOptions
from service.imports.tables import MappingRow

EXAMPLE: dict[str, Any] = {
    "columns": {
        "OA-T": {"series": "outdoor_temp_c", "unit": "degF"},
        "{zone} ZN-T": {"series": "temp_c", "unit": "degF"},
    },
    "date_order": "mdy",
}


class MappedColumn(Document):
    """The field, equipment and unit of one column."""

    series: Text
    zone: Id | None = None
    air_handler: Id | None = None
    unit: Text | None = None


class ColumnMapping(ReadOptions):
    """Columns by their headers, with any options that the export always needs."""

    model_config = ConfigDict(json_schema_extra={"examples": [EXAMPLE]})

    columns: dict[Text, MappedColumn] = Field(
        min_length=1,
        max_length=20_000,
        description="`{zone}` or `{air_handler}` in a header stands for each id.",
    )
    names_in: Text | None = Field(
        None, description="With a row for each point and time, the header of the points' names."
    )
    values_in: Text | None = Field(None, description="And the header of their values.")

    @model_validator(mode="after")
    def _check_pair(self) -> Self:
        if (self.names_in is None) != (self.values_in is None):
            reject_field(("values_in",), remedy="Give both names_in and values_in, or neither.")
        return self


def expand_mapping(
    site: Site, mapping: ColumnMapping
) -> Iterator[tuple[str, str, MappedColumn, str | None]]:
    """Yield (key, header, entry, equipment id), with placeholders expanded for each id."""
    for key, column in mapping.columns.items():
        try:
            quantity = require_series(column.series).unit_quantity
            if column.unit and quantity == "state" and not read_unit(column.unit, quantity):
                detail = f"{column.series} is true or false, and has no unit."
                raise InvalidError(detail, remedy="Leave `unit` out.", field="unit")
            if column.unit and not read_unit(column.unit, quantity):
                detail = f"{quote_text(column.unit)} is no unit of {column.series}."
                raise make_option_error("unit", detail, format_unit_choices(quantity))
            zones = site.zone_ids if "{zone}" in key else [column.zone]
            for zone in zones:
                for handler in site.handler_ids if "{air_handler}" in key else [column.air_handler]:
                    header = key.replace("{zone}", zone or "").replace(
                        "{air_handler}", handler or ""
                    )
                    yield key, header, column, resolve_equipment(site, column.series, zone, handler)
        except InvalidError as error:
            raise InvalidError(
                error.detail, remedy=error.remedy, field=f"columns.{key}.{error.field}"
            ) from None


def resolve_targets(
    upload: Upload, sheet: Sheet, site: Site, mapping: ColumnMapping, kind: Kind | None
) -> list[Target]:
    targets: dict[tuple[str, str | None], Target] = {}
    absent = []
    for _, header, column, equipment in expand_mapping(site, mapping):
        if not sheet.match_columns(header):
            absent.append(header)
            continue
        index = sheet.find_column(header, "mapping")
        if (column.series, equipment) in targets:
            detail = (
                f"Two columns, one of them {quote_text(header)}, fill the same {column.series}."
            )
            raise InvalidError(detail, remedy="Map only one of them.", field="mapping")
        resolved_kind = resolve_kind(column.series, None, kind or "measurement")
        targets[column.series, equipment] = Target(
            index, column.series, resolved_kind, equipment, column.unit
        )
    if not targets:
        detail = f"The file has none of the mapping's columns, such as {quote_text(absent[0])}."
        raise make_option_error(
            "mapping", detail, f"one for its columns, such as {format_list(sheet.header)}"
        )
    if absent:
        upload.warn(Message("mapped_columns_absent", columns=format_list(absent)))
    return list(targets.values())


def infer_mapping(sheet: Sheet) -> ColumnMapping | None:
    """Return the mapping implied by headers such as `zones.east.temp_c`, or None."""
    columns = {}
    for header in sheet.header:
        path, _, series = header.removeprefix(f"{sheet.name}.").rpartition(".")
        group, _, equipment = path.partition(".")
        if series in FIELDS and (group or None) == FIELDS[series].group:
            owner = {"zones": "zone", "air_handlers": "air_handler"}.get(group)
            columns[header] = {"series": series, **({owner: equipment} if owner else {})}
    return ColumnMapping.model_validate({"columns": columns}) if columns else None


def save_mapping(
    session: Session,
    building_id: str,
    name: str,
    mapping: ColumnMapping,
    actor: Actor,
    now: datetime,
) -> None:
    row = find_building(session, building_id, lock=True)
    for _ in expand_mapping(load_site(session, row), mapping):  # Raises for unknown equipment.
        pass
    session.merge(MappingRow(building_pk=row.pk, name=name, document=mapping.dump_input()))
    detail = {"name": name, "columns": len(mapping.columns)}
    record_audit_entry(session, actor, "mapping.put", building_id, detail, now)


def list_mapping_names(session: Session, row: BuildingRow) -> list[str]:
    query = select(MappingRow.name).where(MappingRow.building_pk == row.pk)
    return sorted(session.scalars(query))


def find_mapping(session: Session, row: BuildingRow, name: str) -> MappingRow:
    if mapping_row := session.get(MappingRow, (row.pk, name)):
        return mapping_row
    names = list_mapping_names(session, row)
    remedy = suggest_name(name, names) if names else "Save one first."
    raise NotFoundError(
        f"The building has no mapping {quote_text(name)}.", remedy=remedy, field="mapping"
    )
