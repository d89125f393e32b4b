"""Proposes a mapping and zones for a trend export, and stores them once confirmed."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from sqlalchemy.orm import Session

from building_models.documents import Building
from building_models.messages import Message
from building_models.site.site import Site, resolve
from building_models.times import format_iso, from_seconds
from service.admin.service import summarize_version
from service.auth.audit_log import Actor, record_audit_entry
from service.buildings.repository import find_building_or_none, load_document, load_site
from service.buildings.service import ingest_building
from service.buildings.tables import BuildingRow
from service.buildings.versions import require_preconditions
from service.context import Context
from service.controls.service import Change, set_initial_mode
from service.core.errors import ConflictError, InvalidError
from service.imports.errors import format_list, make_option_error
from service.imports.formats.number_formats import is_number
from service.imports.formats.sheet import Sheet
from service.imports.formats.upload import Upload
from service.imports.mappings import ColumnMapping, save_mapping
from service.imports.preview import TrendImportResponse
from service.imports.profiles import ProfileBuilder
from service.imports.schemas import ImportOptions, ReadOptions, TrendOptions
from service.imports.service import BuildingDraft, run_import
from service.imports.timestamps.time_columns import TimeColumns
from service.imports.timestamps.timezones import read_zone
from service.imports.trends.equipment import (
    add_supply_ranges,
    create_placeholder_zones,
    estimate_zones,
)
from service.imports.trends.patterns import (
    PointMatch,
    assign_sole_equipment,
    exclude_duplicates,
    match_points,
    summarize_patterns,
)
from service.imports.trends.survey import Survey, survey_points, to_si
from service.imports.zone_lists.merge import merge_zones
from service.imports.zone_lists.service import find_summed_handlers

_DEFAULT_ZONE = "zone-1"
_MAX_MISSING_MARKERS = 20
_UNKNOWN_EQUIPMENT_REASONS = {
    "zone": "The building has no such zone.",
    "air_handler": "This air handler serves none of the building's zones.",
}
_CALIBRATION_FIELDS = {"temp_c": "zone temperatures", "outdoor_temp_c": "the outdoor temperature"}


class Proposal(NamedTuple):
    response: TrendImportResponse
    mapping: ColumnMapping | None
    building: Building | None  # if it is new or changed
    table: tuple[Sheet, TimeColumns]


def propose_import(
    upload: Upload,
    options: TrendOptions,
    site: Site | None = None,
    document: dict[str, Any] | None = None,
    summed_handlers: Collection[str] = (),
) -> Proposal:
    """`site` is None for a new building."""
    document = document or _create_document(options)
    timezone = ZoneInfo(document["timezone"])
    export = survey_points(upload, options, timezone)
    matches, boxes = match_points(export, options, site)
    if pairs := [f"{box.box}={box.zone}" for box in boxes if box.proposed]:
        upload.warn(Message("boxes_matched", pairs=format_list(pairs, 3)))
    building, unknown = _assign_equipment(upload, matches, site, document, options, summed_handlers)
    mapping = _build_mapping(upload, export, matches, options) if site or building else None
    _warn_of_unmatched_temperatures(upload, matches)
    fields = {match.field for match in matches if match.is_used}
    if not site and (
        missing := [text for field, text in _CALIBRATION_FIELDS.items() if field not in fields]
    ):
        upload.warn(Message("calibration_points_missing", points=" and ".join(missing)))
    covered = {match.equipment for match in matches if match.is_used and match.owner == "zone"}
    if uncovered := [zone for zone in (site.zone_ids if site else ()) if zone not in covered]:
        upload.warn(Message("zones_without_points", zones=format_list(uncovered)))
    profiles = ProfileBuilder(timezone)
    for match in matches:
        if match.field and match.is_used and not (match.unit and match.unit.per_interval):
            values = to_si(match.point.raw_values, match.unit)
            profiles.add_values(match.field, match.point.times_s, values)
    start, end = (format_iso(from_seconds(time_s)) for time_s in export.span_s)
    response = TrendImportResponse(
        start=start,
        end=end,
        timezone=timezone.key,
        profiles=profiles.build_profiles(),
        boxes=boxes,
        zones_without_points=uncovered,
        patterns=summarize_patterns(matches),
        mapping=mapping.dump_input() if mapping else None,
        building=building.dump_input() if building else None,
        unknown_zones=unknown,
        warnings=list(upload.warnings),
    )
    return Proposal(response, mapping, building, (export.sheet, export.time_columns))


def import_trends(
    context: Context,
    actor: Actor,
    building_id: str,
    upload: Upload,
    options: TrendOptions,
    if_match: str | None = None,
) -> TrendImportResponse:
    with context.database.read() as session:
        row = find_building_or_none(session, building_id, lock=False)
        require_preconditions(row, if_match)
        version = row.version if row else None
        site = load_site(session, row) if row else None
        document = load_document(session, row, row.version) if row else None
        summed_handlers = find_summed_handlers(session, row) if row and options.add_zones else set()
    response, mapping, building, table = propose_import(
        upload, options, site, document, summed_handlers
    )
    site = resolve(building) if building else site
    if not options.confirm:
        return response
    if not mapping or not site:
        raise InvalidError(
            "No point of the file can be imported yet.",
            remedy="Correct the proposal as its notes say, and confirm it then.",
            field="confirm",
        )

    def save_draft(session: Session) -> None:
        now, current = context.clock(), find_building_or_none(session, building_id, lock=True)
        if (current.version if current else None) != version:
            raise ConflictError("The building changed meanwhile.", remedy="Confirm it again.")
        if building:
            saved = ingest_building(session, building_id, building, now)
            record_audit_entry(
                session, actor, "import.zones", building_id, summarize_version(session, saved), now
            )
            # Nothing should be controlled on estimates that nobody checked.
            set_initial_mode(Change(session, saved, actor, now), "shadow")
        save_mapping(session, building_id, options.save_as, mapping, actor, now)

    upload = replace(upload, warnings=[], headers_by_warning={})
    draft = BuildingDraft(row or BuildingRow(simulated=False), site, save_draft, table)
    try:
        response.imported = run_import(
            context, actor, building_id, upload, ImportOptions(), mapping, draft=draft
        )
    except InvalidError as error:
        if error.field != "mapping":
            raise
        hint = "NAME=FIELD,UNIT for that point, or NAME=none to leave it out"
        raise make_option_error("correct", error.detail, hint) from None
    response.import_id = response.imported.import_id
    return response


def _warn_of_unmatched_temperatures(upload: Upload, matches: Sequence[PointMatch]) -> None:
    """Warn of points that end like the zones' temperatures, but whose zone was not recognized."""
    patterns = {match.suggestion.pattern for match in matches if match.field == "temp_c"}
    suffixes = tuple(filter(None, (pattern.partition("{zone}")[2] for pattern in patterns)))
    names = [
        match.point.key
        for match in matches
        if not (match.field or match.is_corrected or match.suggestion.scope)
        and match.point.name.endswith(suffixes)
    ]
    if names:
        upload.warn(Message("zone_not_recognized", points=format_list(names, 5)))


def _create_document(options: TrendOptions) -> dict[str, Any]:
    zone = read_zone(options.building_timezone or options.timezone or "")
    if not isinstance(zone, ZoneInfo):
        detail = "There is no such building yet, and a new one needs a time zone."
        raise make_option_error("building_timezone", detail, "a name such as America/Chicago")
    return {"timezone": zone.key}


def _assign_equipment(
    upload: Upload,
    matches: Sequence[PointMatch],
    site: Site | None,
    document: dict[str, Any],
    options: TrendOptions,
    summed_handlers: Collection[str],
) -> tuple[Building | None, list[str]]:
    """Return the building with any added zones, or None, and the zone ids still unknown."""

    def list_used(owner: str) -> list[PointMatch]:
        return [match for match in matches if match.is_used and match.owner == owner]

    def get_equipment_ids(owner: str) -> set[str]:
        return {match.equipment for match in list_used(owner) if match.equipment}

    zones, handlers = (set(site.zone_ids), set(site.handler_ids)) if site else (set(), set())
    assign_sole_equipment(matches, "zone", zones | get_equipment_ids("zone") or [_DEFAULT_ZONE])
    exclude_duplicates(list_used("zone"))
    building, new = None, [match for match in list_used("zone") if match.equipment not in zones]
    # Opt-in, since a box whose name differs from its zone's id would become a duplicate zone.
    may_add = options.add_zones or not site
    choices = handlers | get_equipment_ids("air_handler")
    handler_points = list_used("air_handler")
    unmapped = [match for match in matches if not match.field and match.suggestion.scope == "zone"]
    estimated = (
        estimate_zones(upload, new, choices, handler_points, options.serves, unmapped)
        if may_add
        else []
    )
    if not site and list_used("air_handler") and all(match.field == "occupied" for match in new):
        estimated = create_placeholder_zones(upload, choices, _DEFAULT_ZONE)
    if estimated:
        building = merge_zones(upload, document, estimated, summed_handlers, are_estimates=True)
        building = add_supply_ranges(building, handlers, handler_points)
        zones = {zone.id for zone in building.zones}
        handlers = {handler.id for handler in building.air_handlers}
    elif may_add and (new or not site):
        upload.warn(Message("no_airflow_mapped"))
        if not site:  # The patterns are valid, and only lack their zones.
            return None, []
    unknown = sorted(get_equipment_ids("zone") - zones)
    assign_sole_equipment(matches, "air_handler", handlers)
    for owner, ids in (("zone", zones), ("air_handler", handlers)):
        for match in list_used(owner):
            if match.equipment not in ids:
                match.exclusion_reason = _UNKNOWN_EQUIPMENT_REASONS[owner]
    exclude_duplicates(matches)
    return building, unknown


def _build_mapping(
    upload: Upload, export: Survey, matches: Sequence[PointMatch], options: TrendOptions
) -> ColumnMapping | None:
    used = [match for match in matches if match.is_used]
    if not used:
        return None
    columns = {
        match.point.key: {"series": match.field}
        | ({match.owner: match.equipment} if match.owner != "building" else {})
        | ({"unit": match.unit.name} if match.unit else {})
        for match in used
    }
    read_options = options.model_dump(include=set(ReadOptions.model_fields), exclude_defaults=True)
    texts = {text for match in used for text in match.point.texts}
    marks = sorted(
        text for text in texts if text.isprintable() and len(text) < 40 and not is_number(text)
    )
    if marks and len(marks) + len(options.missing) <= _MAX_MISSING_MARKERS:
        read_options["missing"] = [*options.missing, *marks]
        upload.warn(Message("words_as_missing", words=format_list(marks)))
    return ColumnMapping.model_validate({**read_options, **export.layout, "columns": columns})
