"""Reads a URDB record into a stored building, for the route and for the command."""

from building_models.documents import Building
from service.auth.audit_log import AuditOrigin
from service.buildings.repository import find_building, get_building_time, load_document
from service.buildings.versions import require_preconditions
from service.context import Context
from service.core.errors import ConflictError
from service.core.roles import ApiKey
from service.imports.documents import save_imported_building
from service.imports.formats.upload import Upload
from service.imports.preview import TariffImportResponse
from service.imports.schemas import TariffOptions
from service.imports.urdb.record import read_record
from service.imports.urdb.tariff import read_tariff


def import_tariff(
    context: Context,
    actor: ApiKey | AuditOrigin,
    building_id: str,
    upload: Upload,
    options: TariffOptions,
    if_match: str | None = None,
) -> TariffImportResponse:
    now = context.clock()
    with context.database.read() as session:
        row = find_building(session, building_id)
        require_preconditions(row, if_match)
        version, existing = row.version, load_document(session, row, row.version)
        today = get_building_time(row, now).date()
    urdb_record = read_record(upload, options.encoding, options.label)
    supply_price = options.supply_price_per_kwh
    tariff = read_tariff(urdb_record, existing.get("tariff", {}), today, supply_price).dump_input()
    building = Building.model_validate(existing | {"tariff": tariff})
    if options.dry_run:
        return TariffImportResponse(tariff=tariff, warnings=upload.warnings, version=None)
    with context.database.write() as session:
        row = find_building(session, building_id, lock=True)
        if row.version != version:
            raise ConflictError("The building changed meanwhile.", remedy="Send the record again.")
        response = TariffImportResponse(tariff=tariff, warnings=upload.warnings, version=version)
        if tariff != existing.get("tariff") or options.effective_date:
            row, response.import_id = save_imported_building(
                session, actor, building_id, building, upload, now, options
            )
            response.version = row.version
        return response
