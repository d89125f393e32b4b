"""Validates, stores, loads and serializes feeds."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from building_models.documents import suggest_name
from building_models.documents.building import Coordinates
from building_models.messages import Message
from service.auth.audit_log import Actor, record_audit_entry
from service.auth.tables import AuditRow
from service.buildings.repository import load_site
from service.buildings.tables import BuildingRow
from service.core.errors import ConflictError, InvalidError, NotFoundError, PreconditionFailedError
from service.feeds.addresses import (
    MASK,
    expand_date_placeholders,
    get_origin,
    mask_url,
    parse_allowed_url,
)
from service.feeds.schemas import DataAttribution, Feed, FeedResponse, FeedStatus
from service.feeds.tables import FeedRow
from service.imports.columns.fields import resolve_equipment, resolve_kind
from service.imports.mappings import find_mapping
from service.settings import Settings

MAX_FEEDS = 20


def load_feeds(session: Session, building: BuildingRow) -> Sequence[FeedRow]:
    rows = session.scalars(select(FeedRow).where(FeedRow.building_pk == building.pk))
    return sorted(rows, key=lambda row: row.name)


def find_feed(session: Session, building: BuildingRow, name: str) -> FeedRow:
    if row := session.get(FeedRow, (building.pk, name)):
        return row
    names = [row.name for row in load_feeds(session, building)]
    remedy = suggest_name(name, names) if names else "An admin can put one."
    raise NotFoundError(f"The building has no feed {name!r}.", remedy=remedy, field="name")


def require_unused_name(session: Session, building: BuildingRow, name: str) -> None:
    if session.get(FeedRow, (building.pk, name)):
        raise PreconditionFailedError(
            f"The building has a feed {name!r} already.",
            remedy="Choose another name.",
            field="name",
            code="exists",
        )


def get_location(session: Session, building: BuildingRow) -> Coordinates:
    if location := load_site(session, building).building.location:
        return location
    remedy = "Give the building its `location`, with `latitude` and `longitude`."
    raise InvalidError("The building has no location.", remedy=remedy, field="preset")


def save_feed(
    session: Session,
    building: BuildingRow,
    name: str,
    feed: Feed,
    settings: Settings,
    now: datetime,
) -> FeedRow:
    """Create or replace a feed, due immediately. The building must be locked."""
    row = session.get(FeedRow, (building.pk, name))
    if row is None and len(load_feeds(session, building)) >= MAX_FEEDS:
        raise ConflictError(f"The building has {MAX_FEEDS} feeds.", remedy="Delete one first.")
    if row:
        feed = _restore_credentials(Feed.model_validate(row.document), feed)
    _validate_feed(session, building, feed, settings, now)
    row = row or FeedRow(building_pk=building.pk, name=name, warnings=[])
    row.document, row.due_at, row.past_from = feed.dump_input(), now, None
    row.failures_in_a_row, row.failing_since, row.last_failure = 0, None, None
    row.waiting_since, row.forecast_span_s = None, None
    session.add(row)
    update_failing_feeds(session, building)
    return row


def _restore_credentials(old: Feed, new: Feed) -> Feed:
    """Replace masked values in `new` with those of `old`, only if the URL is unchanged."""
    if (new.preset, new.url) not in ((old.preset, old.url), (old.preset, mask_url(old.url or ""))):
        return new
    headers = {k: old.headers.get(k, v) if v == MASK else v for k, v in new.headers.items()}
    api_key = old.api_key if new.api_key == MASK else new.api_key
    return new.model_copy(update={"url": old.url, "headers": headers, "api_key": api_key})


def _validate_feed(
    session: Session, building: BuildingRow, feed: Feed, settings: Settings, now: datetime
) -> None:
    if MASK in (feed.api_key, *feed.headers.values()) or MASK in (feed.url or ""):
        remedy = "After changing `url`, give every credential again."
        raise InvalidError("A credential is masked as ***.", remedy=remedy, field="url")
    if feed.url:
        parse_allowed_url(expand_date_placeholders(feed.url, now.date()), settings.feed_hosts)
    if feed.preset:
        get_location(session, building)
    elif (options := feed.options).mapping:
        find_mapping(session, building, options.mapping)
    elif options.series:
        resolve_equipment(
            load_site(session, building), options.series, options.zone, options.air_handler
        )
        resolve_kind(options.series, options.kind, "forecast")


def update_failing_feeds(session: Session, building: BuildingRow) -> None:
    """Copy the feeds' failures to the building's row, which the alert rules read."""
    session.flush()
    failing = {
        row.name: {"since": row.failing_since.isoformat(), "cause": row.last_failure}
        for row in load_feeds(session, building)
        if row.failing_since
    }
    building.failing_feeds = failing or None


def record_feed_audit(
    session: Session, actor: Actor, action: str, row: FeedRow, building_id: str, now: datetime
) -> None:
    detail = serialize_feed(row, is_admin=False).model_dump(include={"name", "preset", "url"})
    record_audit_entry(session, actor, action, building_id, detail, now)


def get_attribution(session: Session, building: BuildingRow) -> DataAttribution | None:
    """Return Open-Meteo's attribution if the building has ever had its preset."""
    query = select(AuditRow.detail).filter_by(building_id=building.id, action="feed.put")
    presets = {detail["preset"] for detail in session.scalars(query)}
    return DataAttribution() if "open_meteo" in presets else None


def _get_status(row: FeedRow) -> FeedStatus:
    if row.last_failure:
        return "failing"
    if row.waiting_since:
        return "waiting"
    return "working" if row.fetched_at else "new"


def serialize_feed(row: FeedRow, *, is_admin: bool) -> FeedResponse:
    feed = Feed.model_validate(row.document)
    return FeedResponse(
        name=row.name,
        preset=feed.preset,
        url=feed.url and (mask_url(feed.url) if is_admin else get_origin(feed.url)),
        status=_get_status(row),
        every_minutes=feed.every_minutes,
        options=feed.options.dump_input(),
        headers=dict.fromkeys(feed.headers, MASK),
        api_key=feed.api_key and MASK,
        fetched_at=row.fetched_at,
        warnings=[
            item if isinstance(item, str) else Message(item["code"], **item["params"])
            for item in row.warnings
        ],
        next_fetch_at=row.due_at,
        failures_in_a_row=row.failures_in_a_row,
        last_failure=row.last_failure,
    )
