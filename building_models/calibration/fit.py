"""A calibration's result: its stored form, and how it is applied to a building."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from building_models.arrays import Array, fill_nan, reindex_rows
from building_models.documents.equipment import Zone
from building_models.measurements.box_output import HEAT_SUPPLY_KNOTS_C
from building_models.site.site import CalibratedParameters, MeterModel, Site
from building_models.site.zones import FittedProfiles, ThermalParameters
from building_models.stored_keys import dump_fields, get_stored_keys, load_fields
from building_models.thermal.heat_balance import SUN_KNOTS, WEEK_HOURS

_FORMAT = 1
_LEARNED_SCALARS = (
    "discharge_offset_k",
    "valve_scale",
    "valve_exponent",
    "fan_off_flow_kg_s",
    "poor_fit",
)
_RATING_TOLERANCE = 0.15  # the error of a flow sensor
_WIDTHS = {"weekly_gain_kw": WEEK_HOURS, "idle_share": WEEK_HOURS, "sun_shape": SUN_KNOTS}


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """Fitted values by field, for the zones, walls, air handlers and meters that had enough data.

    The keys of its dictionaries are the storage format. Fits from earlier releases lack some.
    """

    zone_ids: tuple[str, ...]
    # The fields of ThermalParameters, FittedProfiles and CalibratedParameters; "peak_reheat_kw",
    # "peak_discharge_c" and "has_radiator"; and "covariance" and "at_bound", which run over
    # parameters.COVARIANCE_FIELDS.
    zones: dict[str, Array]
    wall_ids: tuple[tuple[str, str], ...]
    wall_kw_k: Array
    handler_ids: tuple[str, ...] = ()
    handlers: dict[str, Array] = field(default_factory=dict)  # see Plant.apply_fitted_values
    handler_sd: dict[str, Array] = field(default_factory=dict)  # their standard deviations
    other_load: Array | None = None  # these three: as in CalibratedParameters
    meters: dict[str, MeterModel] = field(default_factory=dict)
    boiler_max_kw: float = np.inf

    def to_parts(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Return arrays and JSON values from which `from_parts` restores this fit exactly."""
        groups = {"zones": self.zones, "handlers": self.handlers, "handler_sd": self.handler_sd}
        arrays: dict[str, Array | None] = {
            f"{prefix}.{name}": values
            for prefix, group in groups.items()
            for name, values in group.items()
        }
        arrays |= {f"meters.{name}": meter.other_load for name, meter in self.meters.items()}
        arrays |= {"wall_kw_k": self.wall_kw_k, "other_load": self.other_load}
        arrays["boiler_max_kw"] = np.array([self.boiler_max_kw])
        metadata = {
            "format": _FORMAT,
            "zone_ids": self.zone_ids,
            "wall_ids": self.wall_ids,
            "handler_ids": self.handler_ids,
            "hvac_ratios": {name: meter.hvac_ratio for name, meter in self.meters.items()},
        }
        return {name: values for name, values in arrays.items() if values is not None}, metadata

    @classmethod
    def from_parts(cls, arrays: Mapping[str, Array], metadata: Mapping[str, Any]) -> Fit:
        if metadata["format"] != _FORMAT:
            raise ValueError(f"Calibration format {metadata['format']} needs a newer zoneflow.")

        def select_group(prefix: str) -> dict[str, Array]:
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

        return cls(
            zone_ids=tuple(metadata["zone_ids"]),
            zones=select_group("zones."),
            wall_ids=tuple((first, second) for first, second in metadata["wall_ids"]),
            wall_kw_k=arrays["wall_kw_k"],
            handler_ids=tuple(metadata["handler_ids"]),
            handlers=select_group("handlers."),
            handler_sd=select_group("handler_sd."),
            other_load=arrays.get("other_load"),
            boiler_max_kw=float(arrays.get("boiler_max_kw", [np.inf])[0]),
            meters={
                name: MeterModel(ratio, arrays.get(f"meters.{name}"))
                for name, ratio in metadata.get("hvac_ratios", {}).items()
            },
        )


def get_thermal_columns(thermal: ThermalParameters) -> dict[str, Array]:
    """Return every field by zone, with neutral profiles if `thermal` has none."""
    columns, zone_count = dump_fields(thermal), len(thermal.base_gain_kw)
    if (profiles := columns.pop("profiles")) is not None:
        return {**columns, **dump_fields(profiles)}
    for name in get_stored_keys(FittedProfiles):
        shape = (zone_count, _WIDTHS[name]) if name in _WIDTHS else (zone_count,)
        columns[name] = np.full(shape, float(name in ("sun_shape", "idle_duty")))
    return columns


def get_learned_columns(site: Site) -> dict[str, Array]:
    """Return the per-zone fields of `site.learned`, each with a row for every zone."""
    learned, zone_count = site.learned, len(site.zone_ids)
    people = np.nan if learned.people_by_hour is None else learned.people_by_hour
    presence = np.nan if learned.presence_by_hour is None else learned.presence_by_hour
    supply = 1.0 if learned.heat_supply is None else learned.heat_supply
    return {
        **{name: np.broadcast_to(getattr(learned, name), zone_count) for name in _LEARNED_SCALARS},
        "people_by_hour": np.broadcast_to(people, (zone_count, WEEK_HOURS)),
        "presence_by_hour": np.broadcast_to(presence, (zone_count, WEEK_HOURS)),
        "heat_supply": np.broadcast_to(supply, (zone_count, len(HEAT_SUPPLY_KNOTS_C))),
    }


def get_wall_ids(site: Site) -> tuple[tuple[str, str], ...]:
    return tuple((min(wall.zones), max(wall.zones)) for wall in site.building.walls)


def calibrated(site: Site, fit: Fit) -> Site:
    """Return the building with a fit's values in place of its document's.

    Args:
        site: The building, from `resolve`.
        fit: From `calibrate`. Zones, walls and air handlers are matched by id, so a fit survives
            edits to the building, and new parts keep their defaults.
    """

    def get_column(name: str, default: Array | float) -> Array:
        if name not in fit.zones:
            return np.asarray(default)
        return fill_nan(reindex_rows(fit.zones[name], fit.zone_ids, site.zone_ids), default)

    thermal = {name: get_column(name, v) for name, v in get_thermal_columns(site.thermal).items()}
    defaults = get_learned_columns(site)
    if "poor_fit" in fit.zones:
        defaults["poor_fit"] = np.ones(len(site.zone_ids))
    learned = {name: get_column(name, default) for name, default in defaults.items()}
    for name in ("people_by_hour", "presence_by_hour"):
        if np.isnan(learned[name]).all():
            del learned[name]
    if "season_estimates" in fit.zones:
        learned["season_estimates"] = get_column("season_estimates", np.nan)

    # A coil that clearly exceeded the document's limits, or was fitted to, gets higher ones.
    rating_kw, discharge_c = site.boxes.reheat_max_kw, site.boxes.max_discharge_temp_c
    peak_output = get_column("peak_reheat_kw", 0.0) / np.where(rating_kw > 0, rating_kw, np.inf)
    uprating = np.where(peak_output > 1 + _RATING_TOLERANCE, peak_output, 1.0)
    learned["valve_scale"] = learned["valve_scale"] / uprating
    is_default = discharge_c == Zone.model_fields["max_discharge_temp_c"].default
    discharge_c = np.maximum(discharge_c, get_column("peak_discharge_c", 0.0) * is_default)
    boxes = replace(
        site.boxes, reheat_max_kw=rating_kw * uprating, max_discharge_temp_c=discharge_c
    )
    boxes = boxes.add_radiators(get_column("has_radiator", 0.0) > 0)
    thermal["coil_flow_kg_s"] = thermal["coil_flow_kg_s"] * ~boxes.heats_without_supply_air
    profiles = load_fields(FittedProfiles, thermal)

    fitted_kw_k = dict(zip(fit.wall_ids, fit.wall_kw_k.tolist(), strict=True))
    wall_kw_k = np.array([fitted_kw_k.get(pair, np.nan) for pair in get_wall_ids(site)], np.float64)
    handlers = {
        name: reindex_rows(values, fit.handler_ids, site.handler_ids)
        for name, values in fit.handlers.items()
    }
    return replace(
        site,
        boxes=boxes,
        learned=CalibratedParameters(
            other_load=fit.other_load, meters=fit.meters, boiler_max_kw=fit.boiler_max_kw, **learned
        ),
        thermal=load_fields(ThermalParameters, thermal | {"profiles": profiles}),
        walls=replace(
            site.walls, conductance_kw_k=fill_nan(wall_kw_k, site.walls.conductance_kw_k)
        ),
        plant=site.plant.apply_fitted_values(handlers),
    )
