"""Assembles the web application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI

from building_models.thermal.kernels import compile_kernels
from service.admin import routes as admin
from service.alerts import routes as alerts
from service.alerts.storage import monitor_storage
from service.alerts.webhook import warn_of_wrong_format
from service.auth.repository import ensure_first_key
from service.buildings import routes as buildings
from service.buildings.poll_log import PollLog
from service.calibrations import routes as calibrations
from service.calibrations.tasks import CALIBRATE
from service.context import Context
from service.controls import routes as controls
from service.core.clock import Clock, get_system_time
from service.dashboard import routes as dashboard
from service.db.database import Database
from service.db.migrations import migrate_database
from service.faults import routes as faults
from service.feedback_gains import routes as feedback_gains
from service.feeds import routes as feeds
from service.forecasts import routes as forecasts
from service.http.middleware import IgnoreTrailingSlash
from service.http.problems import create_documented_app, register_error_handlers
from service.imports import routes as imports
from service.jobs.executor import get_executor
from service.jobs.scheduler import require_fleet_extra, schedule_jobs
from service.measurements import routes as measurements
from service.monitoring import routes as monitoring
from service.plans import routes as plans
from service.points import routes as points
from service.reports import routes as reports
from service.savings import routes as savings
from service.sessions import routes as sessions
from service.sessions.service import require_oidc_extra
from service.setpoints import routes as setpoints
from service.settings import Settings
from service.tasks import JOBS

ROUTERS = [
    setpoints.router,  # Routes are tried in order, and most requests are polls and posts.
    measurements.router,
    admin.router,
    admin.caller_router,
    sessions.router,
    buildings.router,
    forecasts.router,
    imports.router,
    feeds.router,
    points.router,
    plans.router,
    calibrations.router,
    controls.router,
    feedback_gains.router,
    reports.timeline_router,
    reports.router,
    savings.router,
    alerts.router,
    faults.router,
    admin.audit_router,
    monitoring.router,
    monitoring.open_router,
    dashboard.router,
]


def create_app(settings: Settings | None = None, clock: Clock = get_system_time) -> FastAPI:
    settings = settings or Settings()
    require_fleet_extra(settings)
    require_oidc_extra(settings)
    app = create_documented_app(_run_lifespan)
    app.state.context = Context(settings, Database(settings.database_url), clock)
    register_error_handlers(app)
    app.add_middleware(IgnoreTrailingSlash)
    for router in ROUTERS:
        app.include_router(router)
    return app


@asynccontextmanager
async def _run_lifespan(app: FastAPI) -> AsyncIterator[None]:
    context: Context = app.state.context
    migrate_database(context.database)
    if key := ensure_first_key(context):
        print(f"Admin key (shown only this once): {key}", flush=True)
    compile_kernels()
    warn_of_wrong_format(context.settings)
    executor = get_executor(context)
    try:
        if context.settings.broker_url is None:  # Resume them even with the scheduler off.
            executor.submit(context, CALIBRATE, CALIBRATE.find_due(context))
        with schedule_jobs(context, JOBS), monitor_storage(context):
            yield
    finally:
        context.stopping.set()
        executor.close()
        context.get_shared(PollLog).flush(context.database)
        context.database.close()
