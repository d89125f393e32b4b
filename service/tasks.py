"""The job registry: every job that the scheduler dispatches and that workers run."""

from service.alerts.tasks import DELIVER_NOTICES, EVALUATE_ALERTS
from service.calibrations.tasks import CALIBRATE, QUEUE_REFIT
from service.faults.tasks import EXAMINE_FAULTS
from service.feedback_gains.tasks import DESIGN_GAINS
from service.feeds.tasks import FETCH_FEED
from service.imports.tasks import FINISH_IMPORT
from service.plans.retention import THIN_HISTORY
from service.plans.tasks import PLAN
from service.reports.tasks import FINISH_DAYS
from service.savings.tasks import ESTIMATE_SAVING
from service.setpoints.tasks import PREPARE_SETPOINTS

JOBS = [
    PLAN,
    PREPARE_SETPOINTS,
    EVALUATE_ALERTS,
    DELIVER_NOTICES,
    FETCH_FEED,
    ESTIMATE_SAVING,
    QUEUE_REFIT,
    CALIBRATE,
    DESIGN_GAINS,
    EXAMINE_FAULTS,
    FINISH_DAYS,
    FINISH_IMPORT,
    THIN_HISTORY,
]
