"""Appends to the audit log, in the transaction that makes the change."""

from collections.abc import Mapping
from datetime import datetime
from enum import StrEnum
from typing import Any

import orjson
from sqlalchemy.orm import Session

from service.auth.tables import AuditRow
from service.core.roles import ApiKey


class AuditOrigin(StrEnum):
    KEY = "key"
    COMMAND_LINE = "command_line"
    SERVICE = "service"


# The key that made a change, or its origin if there is no key.
type Actor = ApiKey | AuditOrigin


def record_audit_entry(
    session: Session,
    actor: Actor,
    action: str,
    building_id: str | None,
    detail: Mapping[str, Any],
    now: datetime,
) -> AuditRow:
    """Add an audit entry. `action` is such as "building.put", and `detail` may hold datetimes.

    `now` is the service's time, even for a simulated building, since it dates a user's action.
    """
    row = AuditRow(
        time=now,
        action=action,
        building_id=building_id,
        detail=orjson.loads(orjson.dumps(dict(detail), option=orjson.OPT_UTC_Z)),
    )
    if isinstance(actor, ApiKey):
        # Copy single fields, because a `NewKey` also holds its secret.
        row.origin = AuditOrigin.KEY
        row.key_id = actor.id
        row.key_name = actor.name
        row.role = actor.role
        row.subject = actor.subject
    else:
        row.origin = actor
    session.add(row)
    return row
