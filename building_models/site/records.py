"""A site's static parameters as one record for each zone and air handler, which kernels read."""

from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from building_models.arrays import ArrayType
from building_models.site.envelope import LIMIT_FIELDS

if TYPE_CHECKING:
    from building_models.site.site import Site


def _make_dtype(floats: str, flags: str, indices: str = "") -> np.dtype:
    groups = (floats, np.float64), (indices, np.int64), (flags, np.bool_)
    fields = [(name, kind) for names, kind in groups for name in names.split()]
    return np.dtype((np.record, np.dtype(fields, align=True)))


_ZONE_DTYPE = _make_dtype(
    "min_flow_kg_s max_flow_kg_s reheat_max_kw max_discharge_temp_c coil_flow_kg_s "
    "design_occupancy outdoor_air_per_person_kg_s outdoor_air_for_area_kg_s co2_limit_ppm "
    "occupied_min_c occupied_max_c standby_min_c standby_max_c unoccupied_min_c unoccupied_max_c "
    + " ".join(LIMIT_FIELDS),
    "has_radiator heats_without_supply_air has_standby has_own_schedule uses_box_minimum "
    "ventilates_in_standby follows_occupancy coil_needs_air",
    "handler",
)
_HANDLER_DTYPE = _make_dtype(
    "max_flow_kg_s min_flow_kg_s min_outdoor_air_kg_s outdoor_fraction intake_min_kg_s "
    "intake_max_kg_s supply_min_c supply_max_c",
    "controls_outdoor_air",
)
ZoneRecords = Annotated[Any, ArrayType(_ZONE_DTYPE, 1)]
HandlerRecords = Annotated[Any, ArrayType(_HANDLER_DTYPE, 1)]


def build_zone_records(site: Site) -> ZoneRecords:
    use, profiles = site.use, site.thermal.profiles
    columns = vars(use) | vars(site.boxes)
    columns |= {name: site.envelope.records[name] for name in LIMIT_FIELDS}
    for name, range_c in (
        ("occupied", use.occupied_c),
        ("standby", use.standby_c),
        ("unoccupied", use.unoccupied_c),
    ):
        columns[f"{name}_min_c"], columns[f"{name}_max_c"] = range_c.T
    columns |= {
        "coil_flow_kg_s": 0.0 if profiles is None else profiles.coil_flow_kg_s,
        "heats_without_supply_air": site.boxes.heats_without_supply_air,
        "has_standby": use.has_standby,
        "follows_occupancy": site.follows_occupancy,
    }
    has_discharge_limit = np.isfinite(site.boxes.max_discharge_temp_c)
    columns["coil_needs_air"] = has_discharge_limit | (columns["coil_flow_kg_s"] > 0)
    return _fill_records(np.empty(len(site.zone_ids), _ZONE_DTYPE), columns)


def build_handler_records(site: Site) -> HandlerRecords:
    columns = vars(site.plant) | {"controls_outdoor_air": site.plant.controls_outdoor_air}
    columns["intake_min_kg_s"], columns["intake_max_kg_s"] = site.plant.outdoor_air_range_kg_s.T
    return _fill_records(np.empty(len(site.handler_ids), _HANDLER_DTYPE), columns)


def _fill_records(records: Any, columns: dict[str, Any]) -> Any:
    for name in records.dtype.names:
        records[name] = columns[name]
    return records
