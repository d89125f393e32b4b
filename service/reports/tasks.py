"""The job that stores the accounts of finished days, and the queues of requests."""

from service.context import Context
from service.jobs.job import SINGLETON_KEY, Job, RequestQueue
from service.jobs.leases import Lease
from service.reports.days import store_due_accounts

# Reports, bills and trial results. Its processes cache the days that they compute.
REPORT_QUEUE = RequestQueue("report", timeout_s=300)


def _store_accounts(context: Context, _lease: Lease) -> None:
    store_due_accounts(context)


FINISH_DAYS = Job(
    name="finish_days",
    period_s=30,
    find_due=lambda _: [SINGLETON_KEY],
    handler=_store_accounts,
    timeout_s=1800,
    yields_to_plans=True,
)
