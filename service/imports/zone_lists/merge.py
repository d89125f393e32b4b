"""Adds or updates zones in a building document, and preserves its other fields."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from math import isclose

from pydantic import ValidationError

from building_models.documents import Building
from building_models.documents.base import Json
from building_models.messages import Message
from building_models.units import CFM, get_us_field
from service.core.errors import InvalidError
from service.imports.errors import format_list, make_file_error, quote_text
from service.imports.formats.upload import Upload

DEFAULT_HANDLER = "ahu-1"
DESIGN_FLOW_KG_S_M2 = 0.0061  # 1 cfm a square foot, the rule of thumb for offices
SIZE_TOLERANCE = 1e-4  # relative; it covers rounding and unit conversion


def merge_zones(
    upload: Upload,
    existing: Json,
    zones: list[Json],
    summed_handlers: Collection[str],
    are_estimates: bool = False,
    replace: bool = False,
) -> Building:
    """Return the building with `zones` added or updated, and with air handlers for them.

    `summed_handlers` are resized to their boxes. `replace` removes every other zone.
    """
    document = dict(existing)
    listed_ids = {zone["id"] for zone in zones}
    unlisted = [zone["id"] for zone in existing.get("zones", []) if zone["id"] not in listed_ids]
    if unlisted and not are_estimates:
        code = "unlisted_zones_removed" if replace else "unlisted_zones_kept"
        upload.warn(Message(code, zones=format_list(unlisted)))
    if unlisted and replace:
        _remove_other_zones(document, zones)
    document["zones"] = _update_zones(upload, document, zones, replace)
    document["air_handlers"] = _update_handlers(
        upload, existing, document["zones"], summed_handlers, are_estimates, replace
    )
    _set_ventilation_method(upload, document, zones)
    try:
        return Building.model_validate(document)
    except ValidationError as error:
        first_error = error.errors()[0]
        location, field = first_error["loc"], ".".join(map(str, first_error["loc"][-1:]))
        is_zone = location[:1] == ("zones",) and len(location) > 1
        zone = f"Zone {quote_text(document['zones'][location[1]]['id'])}: " if is_zone else ""
        raise InvalidError(
            f"{zone}{first_error['msg'].rstrip('.')}.",
            remedy="Correct it, or check its unit.",
            field=field,
        ) from None


def get_max_flow_kg_s(equipment: Json) -> float:
    return float(equipment.get("max_flow_kg_s") or CFM.to_si(equipment.get("max_flow_cfm") or 0))


def sum_box_flows_kg_s(zones: Iterable[Json]) -> dict[str, float]:
    """Return the sum of the maximum airflows of `zones`, by air handler."""
    totals_kg_s = defaultdict[str, float](float)
    for zone in zones:
        totals_kg_s[zone["air_handler"]] += get_max_flow_kg_s(zone)
    return dict(totals_kg_s)


def _has_minimum(zone: Json) -> bool:
    return bool(zone.keys() & {"min_flow_kg_s", "min_flow_cfm"})


def _remove_other_zones(document: Json, listed_zones: list[Json]) -> None:
    """Also remove their walls, and a ventilation method that only their minimums supported."""
    ids, previous_zones = {zone["id"] for zone in listed_zones}, document["zones"]
    document["zones"] = [zone for zone in previous_zones if zone["id"] in ids]
    if "walls" in document:
        document["walls"] = [wall for wall in document["walls"] if ids.issuperset(wall["zones"])]
    ventilation = dict(document.get("ventilation", {}))
    if (
        ventilation.pop("method", None) == "box_minimums"
        and any(map(_has_minimum, previous_zones))
        and not any(map(_has_minimum, document["zones"] + listed_zones))
    ):
        document["ventilation"] = ventilation


def _set_ventilation_method(upload: Upload, document: Json, listed_zones: list[Json]) -> None:
    """Use box minimums as the ventilation method, since design minimums include ventilation."""
    names = {zone["id"] for zone in listed_zones if _has_minimum(zone)}
    if not names or document.get("ventilation", {}).get("method"):
        return
    selected = [zone for zone in document["zones"] if zone["id"] in names]
    for part in [document] if len(selected) == len(document["zones"]) else selected:
        part["ventilation"] = {"method": "box_minimums"} | (part.get("ventilation") or {})
    upload.warn(Message("minimums_hold_ventilation"))


def _update_fields(equipment: Json, updates: Json) -> Json:
    """Apply `updates`, dropping their US-unit equivalents and their `estimated` marks."""
    us_fields = {get_us_field(name)[0] for name in updates} - updates.keys()
    preserved = {
        name: value for name, value in equipment.items() if name not in {*us_fields, "estimated"}
    }
    estimated = [name for name in equipment.get("estimated", []) if name not in updates]
    estimated += updates.get("estimated", [])
    return (
        preserved | updates | ({"estimated": list(dict.fromkeys(estimated))} if estimated else {})
    )


def _update_zones(
    upload: Upload, document: Json, listed_zones: list[Json], replace: bool
) -> list[Json]:
    zones = {zone["id"]: zone for zone in document.get("zones", [])}
    choices = {zone["air_handler"] for zone in listed_zones if "air_handler" in zone}
    if not (replace and choices):
        choices |= {handler["id"] for handler in document.get("air_handlers", [])}
    for zone in listed_zones:
        merged = zones[zone["id"]] = {"id": zone["id"]} | _update_fields(
            zones.get(zone["id"], {}), zone
        )
        if "air_handler" not in merged:
            if len(choices) > 1:
                raise make_file_error(
                    f"Zone {quote_text(zone['id'])} has no air handler.", "Name one in each row."
                )
            merged["air_handler"] = min(choices, default=DEFAULT_HANDLER)
            upload.warn(
                Message("default_air_handler", air_handler=quote_text(merged["air_handler"]))
            )
    return list(zones.values())


def _update_handlers(
    upload: Upload,
    existing: Json,
    zones: list[Json],
    summed_handlers: Collection[str],
    are_estimates: bool,
    replace: bool,
) -> list[Json]:
    handlers = {handler["id"]: handler for handler in existing.get("air_handlers", [])}
    previous_kg_s, totals_kg_s = map(sum_box_flows_kg_s, (existing.get("zones", []), zones))
    for name in previous_kg_s.keys() - totals_kg_s.keys():
        if replace or handlers[name].get("estimated"):  # An estimated one was a placeholder.
            del handlers[name]
    for name, total_kg_s in totals_kg_s.items():
        size: Json = {"max_flow_kg_s": round(total_kg_s, 6)}
        if name not in handlers:
            handlers[name] = {"id": name, **size} | (
                {"estimated": [*size]} if are_estimates else {}
            )
            upload.warn(Message("handler_flow_summed"))
            continue
        ratio = get_max_flow_kg_s(handlers[name]) / total_kg_s if total_kg_s else 1
        if name in summed_handlers and abs(ratio - 1) > SIZE_TOLERANCE:
            marks = {"estimated": [*size]} if handlers[name].get("estimated") else {}
            handlers[name] = _update_fields(handlers[name], size | marks)
            upload.warn(Message("handler_flow_recomputed", air_handler=name))
        elif name not in summed_handlers and not isclose(
            total_kg_s, previous_kg_s.get(name, 0), rel_tol=SIZE_TOLERANCE
        ):
            upload.warn(Message("handler_flow_kept", air_handler=name, percent=100 * ratio))
    return list(handlers.values())
