"""Imports a box schedule into a new or stored building."""

from math import isclose

from sqlalchemy.orm import Session

from service.auth.audit_log import Actor
from service.buildings.repository import find_building_or_none, load_document
from service.buildings.tables import BuildingRow
from service.buildings.validation import require_safe_bands
from service.buildings.versions import require_preconditions
from service.context import Context
from service.controls.service import Change, set_initial_mode
from service.core.errors import ConflictError
from service.imports.documents import save_imported_building, save_unchanged_zone_list
from service.imports.formats.upload import Upload
from service.imports.preview import ZoneListResponse
from service.imports.schemas import ZoneListOptions
from service.imports.zone_lists.merge import SIZE_TOLERANCE, get_max_flow_kg_s, sum_box_flows_kg_s
from service.imports.zone_lists.schedule import read_building


def find_summed_handlers(session: Session, row: BuildingRow) -> set[str]:
    """Return the air handlers whose size was the sum of their boxes' when it was set, or since.

    Earlier versions count, since an edit of one box leaves the air handler at the previous sum.
    """
    summed, pending_kg_s = set[str](), dict[str, float]()
    for version in range(row.version, 0, -1):
        document = load_document(session, row, version)
        totals_kg_s = sum_box_flows_kg_s(document["zones"])
        sizes_kg_s = {item["id"]: get_max_flow_kg_s(item) for item in document["air_handlers"]}
        candidates_kg_s, pending_kg_s = sizes_kg_s if version == row.version else pending_kg_s, {}
        for name, size_kg_s in candidates_kg_s.items():
            if not isclose(size_kg_s, sizes_kg_s.get(name, 0), rel_tol=SIZE_TOLERANCE):
                continue
            if isclose(size_kg_s, totals_kg_s.get(name, 0), rel_tol=SIZE_TOLERANCE):
                summed.add(name)
            else:
                pending_kg_s[name] = size_kg_s
        if not pending_kg_s:
            break
    return summed


def import_zone_list(
    context: Context,
    actor: Actor,
    building_id: str,
    upload: Upload,
    options: ZoneListOptions,
    if_match: str | None = None,
) -> ZoneListResponse:
    with context.database.read() as session:
        row = find_building_or_none(session, building_id, lock=False)
        require_preconditions(row, if_match)
        version = row.version if row else None
        existing = load_document(session, row, row.version) if row else None
        summed_handlers = find_summed_handlers(session, row) if row else set()
    building, zone_ids = read_building(upload, options, existing, summed_handlers)
    require_safe_bands(building)
    response = ZoneListResponse(building=building.dump_input(), warnings=upload.warnings)
    if options.dry_run:
        return response
    with context.database.write() as session:
        row = find_building_or_none(session, building_id, lock=True)
        if (row.version if row else None) != version:
            raise ConflictError("The building changed meanwhile.", remedy="Send the list again.")
        if response.building != existing:
            now = context.clock()
            row, response.import_id = save_imported_building(
                session, actor, building_id, building, upload, now, zone_ids=zone_ids
            )
            set_initial_mode(Change(session, row, actor, now), options.mode)
            version = row.version
        elif row:
            response.import_id = save_unchanged_zone_list(
                session, actor, row, upload, context.clock(), zone_ids
            )
    return response.model_copy(update={"version": version})
