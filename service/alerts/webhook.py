"""Formats alert changes and posts them to ZONEFLOW_ALERT_WEBHOOK_URL, at least once each.

Ids and messages hold users' text, so each format escapes its markup.
"""

import html
import json
import logging
import re
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

import httpx
from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from building_models.documents.base import Json
from service.alerts.repository import AlertChange
from service.alerts.tables import NoticeRow
from service.context import Context
from service.settings import Settings, WebhookFormat

MAX_BATCH_EVENTS = 50
MAX_CHAT_BYTES = 27_000  # Teams accepts 28 KB, the lowest limit of the three chat services.
MAX_LINE_BYTES = 400

_DOMAINS: dict[str, WebhookFormat] = {
    "hooks.slack.com": "slack",
    "webhook.office.com": "teams",
    "logic.azure.com": "teams",
    "api.powerplatform.com": "teams",
    "chat.googleapis.com": "google_chat",
}
TIMEOUT_S = 4.0
NOTICE_TTL = timedelta(days=1)

logger = logging.getLogger(__name__)


def _get_host_format(settings: Settings) -> WebhookFormat | None:
    url = settings.alert_webhook_url
    host = (url and url.get_secret_value().host) or ""
    dotted = f".{host.rstrip('.')}"
    return next((name for domain, name in _DOMAINS.items() if dotted.endswith(f".{domain}")), None)


def select_batch(events: list[Json], webhook_format: WebhookFormat) -> list[int]:
    """Return the indices of the queued `events` that the next request carries, in sending order."""
    if webhook_format == "json":
        return list(range(len(events)))[:MAX_BATCH_EVENTS]
    indices = _order_by_priority(events)[:MAX_BATCH_EVENTS]
    build_body = BODY_BUILDERS[webhook_format]
    while len(json.dumps(build_body([events[index] for index in indices]))) > MAX_CHAT_BYTES:
        indices.pop()
    return indices


def _order_by_priority(events: list[Json]) -> list[int]:
    """Return indices with critical alerts first. One building's events of a kind stay in order."""
    keys = [(event["alert"]["building_id"], event["alert"]["kind"]) for event in events]
    critical_keys = {
        key
        for key, event in zip(keys, events, strict=True)
        if event["alert"]["severity"] == "critical" and event["event"] != "cleared"
    }
    return sorted(range(len(events)), key=lambda index: keys[index] not in critical_keys)


def _build_json_body(events: list[Json]) -> Json:
    lines = [_format_line(events[index]) for index in _order_by_priority(events)]
    return {"text": _escape_markup("\n".join(lines)), "events": events}


def _build_slack_body(events: list[Json]) -> Json:
    return {"text": _escape_markup("\n".join(_format_chat_lines(events))), "mrkdwn": False}


def _build_teams_body(events: list[Json]) -> Json:
    """A TextBlock would read Markdown. A RichTextBlock does not."""
    card = {
        "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
        "type": "AdaptiveCard",
        "version": "1.2",
        "body": [
            {"type": "RichTextBlock", "inlines": _split_text_runs(line)}
            for line in _format_chat_lines(events)
        ],
    }
    attachment = {
        "contentType": "application/vnd.microsoft.card.adaptive",
        "contentUrl": None,
        "content": card,
    }
    return {"type": "message", "attachments": [attachment]}


def _split_text_runs(line: str) -> list[Json]:
    """Split inside a card's {{DATE(...)}} and {{TIME(...)}}, so that they are shown as typed."""
    parts = re.split(r"(?<=\{\{)(?=(?:DATE|TIME)\(\d{4}-\d\d-\d\dT\d\d:\d\d)", line)
    return [{"type": "TextRun", "text": part} for part in parts]


def _build_google_chat_body(events: list[Json]) -> Json:
    """A text message has no way to escape its markup and mentions. A card's text is HTML."""
    widgets = [
        {"textParagraph": {"text": _escape_markup(line)}} for line in _format_chat_lines(events)
    ]
    counts = Counter(event["event"] for event in events)
    return {
        # What a phone's notification shows.
        "fallbackText": "Alerts: " + ", ".join(f"{n} {name}" for name, n in counts.items()),
        "cardsV2": [{"cardId": "alerts", "card": {"sections": [{"widgets": widgets}]}}],
    }


BODY_BUILDERS: dict[WebhookFormat, Callable[[list[Json]], Json]] = {
    "json": _build_json_body,
    "slack": _build_slack_body,
    "teams": _build_teams_body,
    "google_chat": _build_google_chat_body,
}


def _format_line(event: Json) -> str:
    template = "{event}, {severity}, {building_id}: {message}"
    return template.format(event=event["event"].capitalize(), **event["alert"])


def _format_chat_lines(events: list[Json]) -> list[str]:
    return [_truncate_line(" ".join(_format_line(event).split())) for event in events]


def _truncate_line(line: str) -> str:
    prefix = line.encode()[:MAX_LINE_BYTES].decode(errors="ignore")
    return line if prefix == line else f"{prefix}…"


def _escape_markup(text: str) -> str:
    """Only &, < and >, which would make links and mentions. Slack decodes no other entity."""
    return html.escape(text, quote=False)


def warn_of_wrong_format(settings: Settings) -> None:
    """Warn if the format does not match the host. Teams returns 2xx for a body that it drops."""
    configured, expected = settings.alert_webhook_format, _get_host_format(settings)
    if configured and expected and configured != expected:
        logger.warning(
            "The alert webhook's format is %s, but its host expects %s, so alerts may not be "
            "shown. Set ZONEFLOW_ALERT_WEBHOOK_FORMAT=%s.",
            configured,
            expected,
            expected,
        )


def encode_change(change: AlertChange) -> Json:
    return {"event": change.event, "alert": change.alert.model_dump(mode="json")}


def queue_notices(session: Session, changes: Sequence[AlertChange], now: datetime) -> None:
    session.add_all(NoticeRow(created_at=now, body=encode_change(change)) for change in changes)


def _get_format(settings: Settings) -> WebhookFormat:
    return settings.alert_webhook_format or _get_host_format(settings) or "json"


def send_events(settings: Settings, events: list[Json]) -> bool:
    """Post one batch to the webhook, if there is one. Return False if that fails."""
    if (url := settings.alert_webhook_url) is None:
        return True
    body = BODY_BUILDERS[_get_format(settings)](events)
    if failure := _post_json(str(url.get_secret_value()), body):
        logger.warning("The alert webhook %s. It will be tried again within a minute.", failure)
    return failure is None


def deliver_batch(context: Context) -> bool:
    """Send one batch of queued notices, with no transaction open. Return False if that fails."""
    settings = context.settings
    if settings.alert_webhook_url is None:
        return True
    with context.database.write() as session:
        is_expired = NoticeRow.created_at < context.clock() - NOTICE_TTL
        session.execute(delete(NoticeRow).where(is_expired))
        queue = session.scalars(select(NoticeRow).order_by(NoticeRow.id)).all()
    if not queue:
        return True
    indices = select_batch([row.body for row in queue], _get_format(settings))
    batch = [queue[index] for index in indices]
    if not send_events(settings, [row.body for row in batch]):
        return False
    with context.database.write() as session:
        session.execute(delete(NoticeRow).where(NoticeRow.id.in_([row.id for row in batch])))
    return True


def _post_json(url: str, body: Json) -> str | None:
    """Return a failure description, or None on success. It omits `url`, which may be a secret."""
    try:
        # Streamed, so that the response body is never read. Redirects are not followed.
        with httpx.stream("POST", url, json=body, timeout=TIMEOUT_S) as response:
            return None if response.is_success else f"answered {response.status_code}"
    except httpx.HTTPError as error:
        return f"could not be reached ({type(error).__name__})"
