"""Conditional saves of a building: ETags, merge previews and the list of versions."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from fastapi.exceptions import RequestValidationError
from pydantic import ValidationError
from sqlalchemy import select
from sqlalchemy.orm import Session

from building_models.documents import Building
from building_models.documents.base import Json
from building_models.documents.equipment import AirHandler, Thermal
from building_models.forecasts.posted import MAX_PLAUSIBLE_PRICE, has_large_currency_unit
from building_models.messages import Message
from service.auth.tables import AuditRow
from service.buildings.merge import get_part_key, list_changes, merge_documents
from service.buildings.repository import load_document
from service.buildings.schemas import BuildingVersion, CalibratedValues, MergePreview
from service.buildings.tables import BuildingRow, VersionRow
from service.buildings.validation import require_safe_bands
from service.calibrations.repository import load_fit
from service.core.errors import ConflictError, PreconditionFailedError, format_field_path

MAX_LISTED_CHANGES = 200
_SAVE_ACTIONS = ("building.put", "import.zones", "import.tariff", "import.undo")
_ETAG = re.compile(r"\b([0-9]{1,9})-[0-9a-f]{16}\b")


def format_etag(version: int, digest: str) -> str:
    """The digest distinguishes another building's version of the same number."""
    return f'"{version}-{digest[:16]}"'


def load_etag(session: Session, row: BuildingRow, version: int) -> str | None:
    digest = session.scalar(select(VersionRow.digest).filter_by(building_pk=row.pk, number=version))
    return digest and format_etag(version, digest)


def require_preconditions(
    row: BuildingRow | None, if_match: str | None, if_none_match: str | None = None
) -> None:
    """Evaluate the two headers against the locked `row`. A proxy may have made the ETag weak."""
    etag = format_etag(row.version, row.digest) if row else None

    def matches(header: str) -> bool:
        tags = (f'"{match[0]}"' for match in _ETAG.finditer(header))
        return etag is not None and (header.strip() == "*" or etag in tags)

    if if_match is not None and not matches(if_match):
        raise PreconditionFailedError(
            "The building has changed since this copy was read, so nothing was saved.",
            remedy="POST the document with its `etag` to /merge, and PUT the result. To replace "
            "the building regardless, leave out If-Match and `etag`.",
            code="stale_version",
            params={"version": row and row.version},
        )
    if if_none_match is not None and matches(if_none_match):
        raise PreconditionFailedError(
            "A building with this id exists already.", remedy="Choose another id.", code="exists"
        )


def preview_merge(
    session: Session, row: BuildingRow, edited: Building, keep_stored: bool
) -> MergePreview:
    """Merge `edited` into the latest version. With no known `etag`, it replaces that version."""
    require_safe_bands(edited)  # First, so that an error's index is that of the request.
    base_version = None
    if match := _ETAG.search(edited.etag or ""):
        is_known = load_etag(session, row, int(match[1])) == f'"{match[0]}"'
        base_version = int(match[1]) if is_known else None
    stored = load_document(session, row, row.version)
    base = load_document(session, row, base_version) if base_version else stored
    document, conflicts = merge_documents(base, edited.dump_input(), stored, keep_stored)
    try:
        merged = Building.model_validate(document)
    except ValidationError as error:  # Two valid edits can contradict each other.
        raise RequestValidationError(error.errors()) from None
    require_safe_bands(merged)
    require_effective_edits(session, row, merged)
    changes = list_changes(stored, document)
    has_new_tariff = any(change.path[0] == "tariff" for change in changes)
    prices = _iter_prices(document.get("tariff")) if has_new_tariff else ()
    is_checked = has_large_currency_unit(merged.tariff.currency)
    return MergePreview(
        document={"etag": format_etag(row.version, row.digest)} | document,
        version=row.version,
        base_version=base_version,
        changes=changes,
        conflicts=[*map(list, conflicts)],
        warnings=[
            Message("price_implausible", price=price, from_cents=price / 100)
            for price in dict.fromkeys(prices)
            if is_checked and abs(price) > MAX_PLAUSIBLE_PRICE
        ],
    )


def _iter_prices(node: Any) -> Iterator[float]:
    """Yield every price per kWh within `node`, a part of a tariff."""
    if isinstance(node, dict):
        yield from filter(None, map(node.get, ("price_per_kwh", "gas_price_per_kwh")))
        node = list(node.values())
    if isinstance(node, list):
        for member in node:
            yield from _iter_prices(member)


def load_calibrated_values(session: Session, row: BuildingRow) -> CalibratedValues:
    """Return the values of the fit in use that take the place of document fields."""
    if (fit := load_fit(session, row.calibration_id)) is None:
        return CalibratedValues()

    def group_values(keys: Sequence[str], columns: Json, names: Any) -> dict[str, dict[str, float]]:
        fitted = {name: columns[name] for name in names if name in columns}
        return {
            key: {name: float(v[index]) for name, v in fitted.items() if np.isfinite(v[index])}
            for index, key in enumerate(keys)
        }

    walls = [get_part_key({"zones": pair}) for pair in fit.wall_ids]
    return CalibratedValues(
        zones=group_values(fit.zone_ids, fit.zones, Thermal.model_fields),
        air_handlers=group_values(fit.handler_ids, fit.handlers, AirHandler.model_fields),
        walls=group_values(walls, {"conductance_kw_k": fit.wall_kw_k}, ["conductance_kw_k"]),
    )


def require_effective_edits(session: Session, row: BuildingRow, building: Building) -> None:
    """Reject a new value of a field that the fit in use replaces, since plans would ignore it."""
    if row.calibration_id is None:
        return
    values, document = dict(load_calibrated_values(session, row)), building.dump_input()
    for change in list_changes(load_document(session, row, row.version), document):
        group, *path = change.path
        if (
            len(path) < 2
            or change.after is None
            or path[-1] not in values.get(group, {}).get(path[0], {})
        ):
            continue
        index = [*map(get_part_key, document[group])].index(path[0])
        raise ConflictError(
            f"Calibration {row.calibration_id} sets this value, so plans would ignore the edit.",
            remedy="Leave it unchanged, or first stop using the fit: PUT /calibrations/in-use "
            "with a `calibration_id` of null.",
            field=format_field_path([group, index, *path[1:]]),
            code="set_by_calibration",
            params={"calibration_id": row.calibration_id},
        )


def describe_versions(
    session: Session, row: BuildingRow, versions: Sequence[VersionRow]
) -> list[BuildingVersion]:
    """Return each of `versions` with its author and its changes from the version before it."""
    entries = (
        select(AuditRow)
        .filter_by(building_id=row.id)
        .where(
            AuditRow.action.in_(_SAVE_ACTIONS),
            AuditRow.time.in_([version.created_at for version in versions]),
        )
    )
    authors = {
        entry.detail.get("version"): entry.key_name or entry.role
        for entry in session.scalars(entries)
    }
    documents = {version.number: version.document for version in versions}
    items = []
    for version in versions:
        changes = []
        if number := version.number - 1:
            previous = documents.get(number) or load_document(session, row, number)
            changes = list_changes(previous, version.document)
        items.append(
            BuildingVersion(
                version=version.number,
                created_at=version.created_at,
                author=authors.get(version.number),
                change_count=len(changes),
                changes=changes[:MAX_LISTED_CHANGES],
            )
        )
    return items
