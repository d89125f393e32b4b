"""The health and readiness checks, and metrics for Prometheus."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector
from pydantic import BaseModel, Field
from sqlalchemy import select

from service.alerts.service import BuildingAlerts, evaluate_alerts
from service.auth.guard import CAN_READ, Caller
from service.buildings.tables import BuildingRow
from service.core.errors import UnavailableError
from service.core.metrics import BrokerState
from service.core.storage import StorageLocation
from service.http.problems import PROBLEM_RESPONSES
from service.http.routing import ContextDep, create_api_router
from service.monitoring.service import PlanningStatus, load_planning_statuses

open_router = APIRouter(tags=["Monitoring"])
router = create_api_router("", "Monitoring")

GAUGES = {
    "plan_age_s": ("zoneflow_plan_age_seconds", "The age of the latest plan."),
    "failures_in_a_row": ("zoneflow_failures_in_a_row", "Failed runs since the latest plan."),
    "overdue": ("zoneflow_plan_overdue", "1 when a real-clock building has missed a step."),
}


class HealthResponse(BaseModel):
    status: Literal["ok", "degraded"] = Field(
        description="`degraded` if a count is not 0, the broker is unreachable or a disk is full."
    )
    failing_buildings: int = Field(description="Buildings whose last run failed.")
    overdue_buildings: int = Field(description="Real-clock buildings with no plan for two steps.")
    broker: BrokerState = Field(description="As this process's scheduler last found it.")
    disk_full: StorageLocation | None = Field(description="Where writes find no space.")


@open_router.head("/healthz", include_in_schema=False)  # Many load balancers use HEAD.
@open_router.get("/healthz")
def get_health(context: ContextDep) -> HealthResponse:
    """200 while polls can be served, since a restart would not fix a failing plan; else 503."""
    statuses = load_planning_statuses(context)
    failing = sum(status.failures_in_a_row > 0 for status in statuses)
    overdue = sum(status.overdue for status in statuses)
    broker, disk_full = context.backlog.broker, context.database.storage.full
    return HealthResponse(
        status="degraded" if failing or overdue or disk_full or broker == "unreachable" else "ok",
        failing_buildings=failing,
        overdue_buildings=overdue,
        broker=broker,
        disk_full=disk_full,
    )


class ReadinessProbeResponse(BaseModel):
    status: Literal["ready", "degraded"] = Field(description="`degraded` if a disk is full.")


@open_router.head("/readyz", include_in_schema=False)
@open_router.get("/readyz", responses={"5XX": PROBLEM_RESPONSES["5XX"]})
def probe_readiness(context: ContextDep) -> ReadinessProbeResponse:
    """200 if the database answers and this process is not stopping; else 503.

    Polls need neither the broker nor disk space. A full database would fail every replica at once.
    """
    if context.stopping.is_set():
        raise UnavailableError("This process is stopping.", remedy="Use another replica.")
    with context.database.read() as session:
        session.execute(select(BuildingRow.pk).limit(1))
    return ReadinessProbeResponse(status="degraded" if context.database.storage.full else "ready")


@router.get("/metrics", dependencies=[CAN_READ], response_class=PlainTextResponse)
def get_metrics(context: ContextDep, caller: Caller) -> Response:
    """This process's counters, and gauges for each building that the key covers."""
    statuses = [
        status
        for status in load_planning_statuses(context)
        if caller.can_access(status.building_id)
    ]
    gauges = CollectorRegistry()
    gauges.register(_BuildingCollector(statuses, evaluate_alerts(context, caller.buildings)))
    text = generate_latest(context.metrics.registry) + generate_latest(gauges)
    return Response(text, media_type=CONTENT_TYPE_LATEST)


@dataclass(eq=False)
class _BuildingCollector(Collector):
    statuses: list[PlanningStatus]
    buildings: list[BuildingAlerts]

    def collect(self) -> Iterator[GaugeMetricFamily]:
        for field, (name, description) in GAUGES.items():
            family = GaugeMetricFamily(name, description, labels=["building"])
            for status in self.statuses:
                if (value := getattr(status, field)) is not None:
                    family.add_metric([status.building_id], float(value))
            yield family
        causes = GaugeMetricFamily(
            "zoneflow_failure_info", "Why the last run failed.", labels=["building", "cause"]
        )
        for status in self.statuses:
            if status.last_failure:
                causes.add_metric([status.building_id, status.last_failure], 1)
        yield causes
        alerts = GaugeMetricFamily(
            "zoneflow_alert", "1 while an alert is open.", labels=["building", "kind", "severity"]
        )
        for building in self.buildings:
            for alert in building.alerts:
                alerts.add_metric([alert.building_id, alert.kind, alert.severity], 1)
        yield alerts
