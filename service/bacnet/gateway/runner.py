"""Publishes the service's setpoints on the BACnet device, and posts the readings written to it."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from service.bacnet.api_client import ApiClient, CallError, PollResponse
from service.bacnet.gateway.device import Device
from service.bacnet.points import Point, build_points
from service.bacnet.readings import TICK_S, ChangeLogger, ReadingBuffer, ReadingPoster

UNWRITTEN_AFTER_S = 600
SHUTDOWN_TIMEOUT_S = 5  # For the last post and the last notifications together.

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Options:
    address: str
    device_id: int
    device_name: str
    poll_s: float
    reading_s: float
    max_buffered_readings: int


class Gateway:
    """Polling, posting and the watchdog are separate tasks, so a hung call blocks no other."""

    def __init__(self, client: ApiClient, options: Options) -> None:
        self._client, self._options = client, options
        self._readings = ReadingBuffer(options.reading_s, options.max_buffered_readings)
        self._device = Device(
            options.address, options.device_id, options.device_name, self._record_write
        )
        self._device.set_points(build_points([], client.units))
        self._parts: tuple[set[str], set[str]] | None = None
        self._expires_s: float | None = None  # None while the setpoints show a fault
        self._written_s: dict[Point, float] = {}  # oldest first
        self._change_logger = ChangeLogger(logger)
        self._poster = ReadingPoster(
            client,
            self._readings,
            self._change_logger,
            lambda: self._device.points,
            self._poll_service,
        )

    async def run(self, stop: asyncio.Event, on_ready: Callable[[], None]) -> None:
        """Raise CallError if the first response shows that the key or the building is wrong."""
        try:
            if (error := await self._poll_service()) and error.is_configuration_error:
                raise error
            on_ready()
            async with asyncio.TaskGroup() as group:
                poster, poll_s = self._poster, self._options.poll_s
                jobs = (
                    poster.run_poll_loop(poll_s),
                    poster.run_post_loop(poll_s),
                    self._run_watchdog(),
                )
                tasks = [group.create_task(job) for job in jobs]
                await stop.wait()
                for task in tasks:
                    task.cancel()
            await self._shut_down()
        finally:
            self._device.close()

    async def _poll_service(self) -> CallError | None:
        request_s = time.monotonic()
        try:
            response = await self._client.poll_setpoints()
            self._readings.set_clock(response.time, time.monotonic())
            setpoints = await self._extract_setpoints(response)
            expires_s = response.compute_expiry_s(request_s, time.monotonic())
        except CallError as error:
            self._report_failure(str(error))
            return error
        self._expires_s = expires_s
        self._device.publish_setpoints(setpoints, response.mode, response.active)
        self._change_logger.log_if_changed("polls", "The service answers.", logging.INFO)
        return None

    async def _extract_setpoints(self, response: PollResponse) -> dict[Point, float]:
        if (parts := (set(response.zones), set(response.air_handlers))) != self._parts:
            self._device.set_points(
                build_points(await self._client.fetch_parts(), self._client.units)
            )
        self._parts = None  # The building may have changed between the two requests.
        setpoints = {
            point: response.get_value(point)
            for point in self._device.points
            if point.group and not point.writable
        }
        if len({(point.group, point.part) for point in setpoints}) == sum(map(len, parts)):
            self._parts = parts
        return {point: value for point, value in setpoints.items() if value is not None}

    def _report_failure(self, cause: str) -> None:
        self._expires_s = None
        self._device.publish_fault()
        self._change_logger.log_if_changed(
            "polls", f"The setpoints show a fault, and active is false. {cause}"
        )

    async def _run_watchdog(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            now_s = time.monotonic()
            if self._expires_s is not None and now_s >= self._expires_s:
                self._report_failure("The service's last answer has expired.")
            self._poster.flush_if_due(now_s)
            for point, written_s in list(self._written_s.items()):
                if now_s - written_s < UNWRITTEN_AFTER_S:
                    break
                del self._written_s[point]
                self._device.mark_unwritten(point)

    def _record_write(self, point: Point, value: float | None) -> None:
        self._written_s.pop(point, None)
        self._written_s[point] = now_s = time.monotonic()
        self._readings.write(point, value, now_s)

    async def _shut_down(self) -> None:
        self._device.publish_fault()
        start_s = time.monotonic()
        self._readings.flush(start_s)
        with suppress(TimeoutError):
            async with asyncio.timeout(SHUTDOWN_TIMEOUT_S):
                await self._poster.post_readings()
        self._device.publish_fault()
        await asyncio.sleep(2 * TICK_S)  # For the COV notifications to be queued.
        while self._device.is_notifying and time.monotonic() - start_s < SHUTDOWN_TIMEOUT_S:
            await asyncio.sleep(TICK_S)
        if self._readings.pending:
            logger.warning("%d readings were never posted.", len(self._readings.pending))
