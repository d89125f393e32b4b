"""Fetches a feed, imports the response, and schedules the next fetch."""

import io
import logging
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, time, timedelta
from functools import partial
from http import HTTPStatus

from building_models.documents.building import Coordinates
from building_models.messages import MessageDetail
from building_models.times import format_iso
from service.auth.audit_log import Actor, AuditOrigin
from service.buildings.repository import (
    find_building,
    get_building_time,
    get_last_reading_time,
    load_site,
)
from service.buildings.tables import BuildingRow
from service.calibrations.service import find_calibration_span
from service.context import Context
from service.core.errors import BadGatewayError, InvalidError, NotFoundError, ServiceError
from service.core.roles import ApiKey, Role
from service.core.storage import DESCRIPTIONS, find_full_location
from service.feeds import presets
from service.feeds.addresses import expand_date_placeholders, has_tomorrow, redact_secrets
from service.feeds.download import DownloadError, download_document, get_shared_response
from service.feeds.freshness import FreshnessCheck, NoNewDataError
from service.feeds.schemas import Feed
from service.feeds.service import find_feed, get_location, update_failing_feeds
from service.feeds.tables import FeedRow
from service.imports.formats.upload import Upload
from service.imports.limits import FEED_ROWS
from service.imports.preview import ImportResponse
from service.imports.service import run_import

MIN_RETRY_DELAY, MAX_RETRY_DELAY = timedelta(minutes=5), timedelta(hours=4)
WAITING_INTERVAL = timedelta(minutes=15)  # Between fetches while data is not published yet.
MAX_WAIT = timedelta(days=1)
_MAX_FAILURE_LENGTH = 400
_DAY = timedelta(days=1)

logger = logging.getLogger(__name__)


def fetch_and_import(context: Context, actor: Actor, building_id: str, name: str) -> ImportResponse:
    """Fetch and import one feed, record the outcome, and set when it is next due.

    A failure raises BadGatewayError once it is recorded. Data that is not published yet does not.
    """
    with context.database.read() as session:
        building = find_building(session, building_id)
        row = find_feed(session, building, name)
    feed = Feed.model_validate(row.document)
    attempt = _FetchAttempt(context, actor, building, row, feed, context.clock())
    try:
        result = attempt.run()
    except ServiceError as error:
        cause, remedy = (redact_secrets(text, feed) for text in (error.detail, error.remedy))
    except Exception as error:  # Its text may quote the request, so there is no traceback.
        cause, remedy = f"An internal error occurred ({type(error).__name__}).", "Try again."
        if location := find_full_location(error):
            context.database.storage.record_full(location)
            cause, remedy = DESCRIPTIONS[location], "Free some space."
    else:
        if not (isinstance(actor, ApiKey) and actor.role is Role.ADMIN):
            for column in result.columns:  # Quoted, so that path segments are masked too.
                column.column = redact_secrets(f"'{column.column}'", feed)[1:-1]
        result.set_warnings([redact_secrets(warning, feed) for warning in result.warnings])
        attempt.record_outcome(result.warning_details, attempt.expiry_message)
        return result
    logger.warning("The feed %r of %r failed: %r", name, building_id, cause)
    attempt.record_outcome(None, f"{cause} {remedy}"[:_MAX_FAILURE_LENGTH])
    raise BadGatewayError(cause, remedy=remedy) from None


def record_failure(context: Context, building: BuildingRow, row: FeedRow, cause: str) -> None:
    """Store the failure of a scheduled fetch whose process was killed."""
    feed = Feed.model_validate(row.document)
    _FetchAttempt(
        context, AuditOrigin.SERVICE, building, row, feed, context.clock()
    ).record_outcome(None, cause)


@dataclass
class _FetchAttempt:
    context: Context
    actor: Actor
    building: BuildingRow
    row: FeedRow  # A detached copy. record_outcome saves its `past_from` and `forecast_span_s`.
    feed: Feed
    now: datetime
    warnings: list[str] = field(default_factory=list)
    has_imported: bool = False
    waiting_since: datetime | None = None
    expiry_message: str | None = None

    @property
    def interval(self) -> timedelta:
        return timedelta(minutes=self.feed.every_minutes)

    def run(self) -> ImportResponse:
        try:
            result = self._fetch_preset() if self.feed.preset else self._fetch_url()
        except NoNewDataError as error:
            self.waiting_since = self.row.waiting_since or self.now
            if self.now - self.waiting_since >= MAX_WAIT:
                detail = (
                    f"It has had no new data since {format_iso(self.waiting_since)}. {error.detail}"
                )
                raise NoNewDataError(detail) from None
            warnings, now = [f"No new data is published yet. {error.detail}"], format_iso(self.now)
            return ImportResponse(
                points=[], warnings=warnings, columns=[], start=now, end=now, step_minutes=0
            )
        result.set_warnings(result.warnings + self.warnings)
        return result

    def _fetch_url(self) -> ImportResponse:
        """If `{tomorrow}` fails but the previous day's address works, it is not published yet."""
        with self.context.database.read() as session:
            local_now = self.now.astimezone(load_site(session, self.building).timezone)
        url, today = self.feed.url or "", local_now.date()
        try:
            return self._import_latest(self._download(expand_date_placeholders(url, today)))
        except (BadGatewayError, InvalidError) as error:
            if not has_tomorrow(url):
                raise
            tomorrow_error = error
        try:
            result = self._import_latest(
                self._download(expand_date_placeholders(url, today - _DAY))
            )
        except (BadGatewayError, InvalidError) as error:
            if _is_absent(tomorrow_error) and _is_absent(error):
                detail = f"Neither today's nor tomorrow's data was found. {tomorrow_error.detail}"
                raise NoNewDataError(detail) from None
            raise (error if _is_absent(tomorrow_error) else tomorrow_error) from None
        # From midnight, so that MAX_WAIT ends as the day without data begins.
        self.waiting_since = datetime.combine(today, time(), local_now.tzinfo).astimezone(UTC)
        self.warnings.append(f"Tomorrow's data is not published yet. {tomorrow_error.detail}")
        return result

    def _fetch_preset(self) -> ImportResponse:
        with self.context.database.read() as session:
            location = get_location(session, self.building)
        if self.feed.preset == "nws":
            result = self._import_latest(
                presets.download_nws_forecast(self.feed, location, self.now, self._download_shared)
            )
            if all(column.series != "solar_w_m2" for column in result.columns):
                self.warnings.append("The forecast has no sky cover, so it gives no irradiance.")
            return result
        # To 0.01 degrees, about 1 km, which is the finest grid of Open-Meteo's models.
        cell = location.model_copy(update={name: round(value, 2) for name, value in location})
        url, key = (presets.build_open_meteo_url(self.feed, point) for point in (location, cell))
        result = self._import_latest(self._download_shared(url, key))
        try:
            self._import_past_weather(location)
        except ServiceError as error:  # Not every subscription has the archive.
            self.warnings.append(
                f"Past weather was not fetched, and is retried with each fetch. {error.detail}"
            )
        return result

    def _import_past_weather(self, location: Coordinates) -> None:
        """Import the days that a calibration would use. `past_from` moves only on success."""
        if not self.building.measured_at:
            return
        with self.context.database.read() as session:
            first, last = find_calibration_span(
                session, self.building, get_last_reading_time(self.building, self.now)
            )
        first, row = first - _DAY, self.row
        recent_start = max(first, self.now - presets.MAX_PAST_DAYS * _DAY)
        if recent_start < (row.past_from or self.now):
            past_days = min((self.now - first).days + 1, presets.MAX_PAST_DAYS)
            url = presets.build_open_meteo_url(self.feed, location, past_days)
            self._import_body(self._download(url), FreshnessCheck(), may_plan=False)
            row.past_from = recent_start
        if first < (row.past_from or first):
            last = min(last + 2 * _DAY, self.now - presets.ARCHIVE_LAG)
            url = presets.build_archive_url(self.feed, location, first.date(), last.date())
            self._import_body(self._download(url), FreshnessCheck(), may_plan=False)
            row.past_from = first

    def _download(self, url: str) -> bytes:
        return download_document(
            url, self.feed.headers, self.context.settings, self.warnings.append
        )

    def _download_shared(self, url: str, cache_key: str | None = None) -> bytes:
        key, fetch_body = f"{cache_key or url} {self.feed.headers}", partial(self._download, url)
        return get_shared_response(self.context, key, self.building.pk, self.interval, fetch_body)

    def _import_latest(self, body: bytes) -> ImportResponse:
        """Import the feed's current data, unless it is older than what the feed last stored."""
        # Open-Meteo's forecast starts at the midnight before it was issued.
        min_start = self.now - presets.MAX_FORECAST_AGE - _DAY if self.feed.preset else None
        check = FreshnessCheck(self.row.forecast_span_s, min_start)
        try:
            result = self._import_body(body, check)
        except InvalidError:
            if check.columns and not any(column.count for column in check.columns):
                raise NoNewDataError("Every value is missing or a placeholder zero.") from None
            raise
        self.has_imported, self.row.forecast_span_s = True, check.get_forecast_span_s()
        if check.unpublished_from:
            self.waiting_since = self.now
            self.warnings.append(
                f"Prices from {format_iso(check.unpublished_from)} are all zero, so they "
                "were left out "
                "as not published yet."
            )
        building_now = min(self.now, get_building_time(self.building, self.now))
        if message := check.describe_expiry(building_now, self.interval):
            self.expiry_message = message
            self.warnings.append(message)
        return result

    def _import_body(
        self, body: bytes, check: FreshnessCheck, may_plan: bool = True
    ) -> ImportResponse:
        feed, context = self.feed, self.context
        upload = Upload(io.BytesIO(body), context.settings.max_body_bytes, row_limit=FEED_ROWS)
        # The scheduler plans at the next step in any case.
        plan = may_plan and feed.options.plan and self.actor != AuditOrigin.SERVICE
        result = run_import(
            context,
            self.actor,
            self.building.id,
            upload,
            feed.options.model_copy(update={"plan": plan}),
            presets.build_mapping(feed.preset) if feed.preset else None,
            check_column=check.check_column,
            is_feed=True,
        )
        # A preset's format is known, so the importer's warnings about it do not apply.
        if feed.preset:
            result.set_warnings([text for text in result.warnings if text not in upload.warnings])
        return result

    def record_outcome(self, warnings: list[MessageDetail] | None, failure: str | None) -> None:
        """Save the feed's state and next due time. `warnings` is None if the fetch raised."""
        with suppress(NotFoundError), self.context.database.write() as session:
            building = find_building(session, self.building.id, lock=True)
            row, now = find_feed(session, building, self.row.name), self.context.clock()
            if row.document != self.row.document:  # It was replaced meanwhile, and is due.
                return
            row.due_at = now + self._compute_delay(row.failures_in_a_row)
            if self.has_imported:
                row.fetched_at, row.past_from = now, self.row.past_from
                row.forecast_span_s = self.row.forecast_span_s
            if warnings is not None or self.waiting_since:
                row.waiting_since = self.waiting_since
            if warnings is not None:
                row.warnings = [*warnings]
            row.failures_in_a_row = row.failures_in_a_row + 1 if failure else 0
            row.failing_since = (row.failing_since or now) if failure else None
            row.last_failure = failure
            update_failing_feeds(session, building)

    def _compute_delay(self, failure_count: int) -> timedelta:
        if self.waiting_since:
            return min(self.interval, WAITING_INTERVAL)
        if self.has_imported:
            return self.interval
        backoff: timedelta = min(self.interval, MIN_RETRY_DELAY) * 2 ** min(failure_count, 20)
        return min(backoff, max(self.interval, MAX_RETRY_DELAY))


def _is_absent(error: ServiceError) -> bool:
    is_not_found = isinstance(error, DownloadError) and error.http_status == HTTPStatus.NOT_FOUND
    return is_not_found or isinstance(error, NoNewDataError)
