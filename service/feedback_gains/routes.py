"""The route that shows a building's feedback gains."""

from building_models.control.plan import group_by_id
from building_models.planning.gain_design import (
    DESIGN_INTERVAL_S,
    MODEL_ERROR,
    compute_gain_limit_kg_s_k,
    compute_max_lift_k,
)
from building_models.site.site import Site
from service.auth.guard import CAN_READ
from service.buildings.repository import find_building
from service.calibrations.repository import load_calibrated_site
from service.db.array_codec import unpack_arrays
from service.feedback_gains.repository import find_current_design
from service.feedback_gains.schemas import GainsDocument, GainsStatus, ZoneGain
from service.http.parameters import BuildingId
from service.http.routing import ContextDep, create_api_router

router = create_api_router("/v1/buildings", "Setpoints")


@router.get("/{building_id}/gains", dependencies=[CAN_READ])
def get_gains(building_id: BuildingId, context: ContextDep) -> GainsDocument:
    """The gains with which polls correct `flow_kg_s`. They are designed in the background."""
    with context.database.read() as session:
        building = find_building(session, building_id)
        row = find_current_design(session, building)
        zones = (
            _decode_zone_gains(load_calibrated_site(session, building), row.packed)
            if row and row.packed
            else {}
        )
    failures = [zone.failure for zone in zones.values() if zone.failure]
    failure = row.failure if row and row.failure else next(iter(failures), None)
    status: GainsStatus = "ready" if zones else "pending"
    if failure:
        status = "partial" if len(failures) < len(zones) else "failed"
    return GainsDocument(
        status=status,
        building_version=building.version,
        calibration_id=building.calibration_id,
        designed_at=row.designed_at if row else None,
        failure=failure,
        model_error=MODEL_ERROR,
        reading_interval_s=DESIGN_INTERVAL_S,
        zones=zones,
    )


def _decode_zone_gains(site: Site, packed: bytes) -> dict[str, ZoneGain]:
    gains, failures = unpack_arrays(packed)
    fields = gains | {
        "stable_below_kg_s_k": compute_gain_limit_kg_s_k(site, DESIGN_INTERVAL_S),
        "max_flow_kg_s": site.boxes.max_flow_kg_s,
        "max_lift_k": compute_max_lift_k(site),
    }
    return {
        name: ZoneGain(**values, failure=failures.get(name))
        for name, values in group_by_id(site.zone_ids, fields).items()
    }
