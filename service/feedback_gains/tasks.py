"""The job that designs a building's gains, keyed by building id.

No transaction is open while it solves.
"""

import logging
from uuid import uuid4

from sqlalchemy import select

from building_models.planning.gain_design import design_feedback
from service.buildings.tables import BuildingRow
from service.calibrations.repository import load_calibrated_site
from service.context import Context
from service.core.errors import UnavailableError
from service.db.array_codec import pack_arrays
from service.feedback_gains.repository import RETRY_AFTER, get_model_digests, needs_design
from service.feedback_gains.tables import GainsRow
from service.jobs.job import AbortReason, Job, RunAbortedError
from service.jobs.leases import Lease

logger = logging.getLogger(__name__)


def design_gains(context: Context, building_id: str) -> None:
    """Design and store gains, unless the model in use has them.

    Raises UnavailableError once a failure has been stored.
    """
    if (building := load_if_undesigned(context, building_id)) is None:
        return
    try:
        with context.database.read() as session:
            site = load_calibrated_site(session, building)
        feedback = design_feedback(site)
    except Exception as error:
        logger.exception("Designing gains for %r failed", building_id)
        cause = f"An internal error ({type(error).__name__}). The service's log has the details."
        store_failure(context, building, cause)
        raise UnavailableError(cause, remedy="It is retried later.") from error
    if feedback.failures:
        logger.warning("%d zones of %r got no gain", len(feedback.failures), building_id)
    packed = pack_arrays({"gain_kg_s_k": feedback.gain_kg_s_k}, feedback.failures)
    _store_design(context, building, packed=packed, failure=None, retry_at=None)


def load_if_undesigned(context: Context, building_id: str) -> BuildingRow | None:
    query = select(BuildingRow).where(BuildingRow.id == building_id, needs_design(context.clock()))
    with context.database.read() as session:
        return session.scalar(query)


def store_failure(context: Context, building: BuildingRow, cause: str) -> None:
    _store_design(
        context, building, packed=None, failure=cause, retry_at=context.clock() + RETRY_AFTER
    )


def _store_design(context: Context, snapshot: BuildingRow, **columns: object) -> None:
    """Store nothing if the building was deleted, or its model changed, since it was loaded."""
    with context.database.write() as session:
        building = session.get(BuildingRow, snapshot.pk, with_for_update=True)
        if building is not None and get_model_digests(building) == get_model_digests(snapshot):
            model = {"digest": building.digest, "fit_digest": building.fit_digest}
            now = context.clock()
            session.merge(GainsRow(building_pk=building.pk, designed_at=now, **model, **columns))
            building.gains_stamp = uuid4().hex


def _find_undesigned(context: Context) -> list[str]:
    query = select(BuildingRow.id).where(needs_design(context.clock())).order_by(BuildingRow.pk)
    with context.database.read() as session:
        return list(session.scalars(query))


def _handle_design_job(context: Context, lease: Lease) -> None:
    design_gains(context, lease.key)


def _record_abort(context: Context, building_id: str, error: RunAbortedError) -> None:
    if error.reason != AbortReason.SHUTDOWN and (
        building := load_if_undesigned(context, building_id)
    ):
        store_failure(context, building, error.detail)


DESIGN_GAINS = Job(
    name="design_gains",
    period_s=10,
    find_due=_find_undesigned,
    handler=_handle_design_job,
    timeout_s=4 * 3600,
    yields_to_plans=True,
    on_abort=_record_abort,
)
