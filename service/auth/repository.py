"""Creates, finds, lists and revokes keys, including the initial admin key."""

import hmac
import logging
import re
import secrets
from datetime import datetime

from sqlalchemy import Connection, bindparam, select
from sqlalchemy.orm import Session

from service.auth.audit_log import Actor, AuditOrigin, record_audit_entry
from service.auth.tables import KeyRow
from service.context import Context
from service.core.errors import ConflictError, NotFoundError
from service.core.roles import ApiKey, KeyRequest, NewKey, Role, SignIn
from service.db.database import acquire_advisory_lock
from service.db.prepared import Prepared

ENVIRONMENT_KEY_ID = "environment"

_GENERATED_KEY = re.compile(r"zf_([0-9a-f]{12})_")
# ZONEFLOW_ADMIN_KEY may look like a generated key. If it is one, that key's own row comes first.
_SELECT_CANDIDATES = Prepared(
    select(KeyRow.__table__)
    .where((KeyRow.id == bindparam("id")) | (KeyRow.id == ENVIRONMENT_KEY_ID))
    .order_by(KeyRow.id == ENVIRONMENT_KEY_ID)
)

MIN_SAFE_KEY_LENGTH = 20
logger = logging.getLogger(__name__)


def create_key(
    session: Session,
    request: KeyRequest,
    now: datetime,
    actor: Actor = AuditOrigin.SERVICE,
    sign_in: SignIn | None = None,
) -> NewKey:
    key_id = secrets.token_hex(6)
    secret = f"zf_{key_id}_{secrets.token_hex(24)}"
    key = store_key(session, key_id, secret, request, now, actor, sign_in)
    return NewKey(**key.model_dump(), key=secret)


def store_key(
    session: Session,
    key_id: str,
    secret: str,
    request: KeyRequest,
    now: datetime,
    actor: Actor = AuditOrigin.SERVICE,
    sign_in: SignIn | None = None,
) -> ApiKey:
    """Store the digest of `secret` under `key_id`, replacing any key with that id."""
    row = KeyRow(
        id=key_id,
        digest=_compute_digest(secret, salt=secrets.token_hex(16)),
        created_at=now,
        revoked_at=None,
        **request.model_dump(mode="json"),
        **(sign_in._asdict() if sign_in else {}),
    )
    key = ApiKey.model_validate(session.merge(row))
    action, actor = ("key.sign_in", key) if sign_in else ("key.create", actor)
    record_audit_entry(session, actor, action, None, _describe_key(row), now)
    return key


def find_key(connection: Connection, secret: str) -> ApiKey | None:
    """Return the key that has `secret`, even if it is revoked.

    Rows are selected by the key's public id alone, so timing reveals nothing about the secret.
    """
    match = _GENERATED_KEY.match(secret)
    key_id = match[1] if match else ENVIRONMENT_KEY_ID
    for row in _SELECT_CANDIDATES.fetch_all(connection, {"id": key_id}):
        _method, salt, _hash = row.digest.split("$")
        if hmac.compare_digest(row.digest, _compute_digest(secret, salt)):
            return ApiKey.model_validate(row)
    return None


def list_keys(session: Session) -> list[ApiKey]:
    rows = session.scalars(select(KeyRow).order_by(KeyRow.created_at, KeyRow.id))
    return [ApiKey.model_validate(row) for row in rows]


def lock_keys(session: Session) -> None:
    """Serialize transactions whose writes depend on which keys exist."""
    acquire_advisory_lock(session, "keys")


def revoke_key(session: Session, key_id: str, now: datetime, actor: Actor) -> None:
    lock_keys(session)
    row = session.get(KeyRow, key_id)
    if row is None:
        raise NotFoundError(
            f"No key has the id {key_id!r}.",
            remedy="List the keys to see their ids.",
            field="key_id",
        )
    if row.revoked_at is None:
        row.revoked_at = now
        record_audit_entry(session, actor, "key.revoke", None, _describe_key(row), now)


def remove_building_from_keys(
    session: Session, building_id: str, now: datetime, actor: Actor
) -> None:
    """Remove a deleted building from keys, and revoke those that name no other building.

    Otherwise they would give access to a later building with the same id.
    """
    lock_keys(session)
    for row in session.scalars(select(KeyRow).where(KeyRow.revoked_at.is_(None))).all():
        if building_id in (roles := row.building_roles or {}):
            row.building_roles = {name: roles[name] for name in roles.keys() - {building_id}}
        if building_id not in (building_ids := row.buildings or []):
            continue
        if remaining_ids := [other_id for other_id in building_ids if other_id != building_id]:
            row.buildings = remaining_ids
            record_audit_entry(session, actor, "key.restrict", None, _describe_key(row), now)
        else:
            revoke_key(session, row.id, now, actor)


def _describe_key(row: KeyRow) -> dict[str, object]:
    return {"key_id": row.id, "name": row.name, "role": row.role, "buildings": row.buildings}


def can_manage_keys(key: ApiKey) -> bool:
    """Return whether `key` is an admin of all buildings that does not expire."""
    return key.role is Role.ADMIN and key.buildings is None and key.expires_at is None


def reject_last_admin_key(session: Session, key_id: str) -> None:
    """Raise ConflictError if `key_id` is the only valid key that can create others."""
    lock_keys(session)
    managers = [key.id for key in list_keys(session) if can_manage_keys(key) and not key.revoked_at]
    if managers == [key_id]:
        raise ConflictError(
            "This is the last admin key; without it nobody could make another over HTTP.",
            remedy="Create another admin key first, or use `zoneflow keys revoke` on the server.",
            field="key_id",
        )


def _compute_digest(secret: str, salt: str) -> str:
    # Generated keys have 192 random bits, so a slow password hash would only delay each poll.
    return f"hmac-sha256${salt}${hmac.new(salt.encode(), secret.encode(), 'sha256').hexdigest()}"


def ensure_first_key(context: Context) -> str | None:
    """Store ZONEFLOW_ADMIN_KEY. If it is unset, generate and return a key on the first start."""
    if context.settings.admin_key is not None:
        _store_environment_key(context, context.settings.admin_key.get_secret_value())
        return None
    with context.database.write() as session:
        lock_keys(session)
        if any(can_manage_keys(key) for key in list_keys(session)):
            return None
        request = KeyRequest(role=Role.ADMIN, name="First start")
        return create_key(session, request, context.clock()).key


def _store_environment_key(context: Context, secret: str) -> None:
    """A new secret replaces the previous one. An existing key keeps its role and revocation."""
    if len(secret) < MIN_SAFE_KEY_LENGTH:
        logger.warning(
            "ZONEFLOW_ADMIN_KEY is short enough to guess. Use %d or more random characters.",
            MIN_SAFE_KEY_LENGTH,
        )
    with context.database.write() as session:
        lock_keys(session)
        existing_key = find_key(session.connection(), secret)
        if existing_key is None:
            request = KeyRequest(role=Role.ADMIN, name="ZONEFLOW_ADMIN_KEY")
            store_key(session, ENVIRONMENT_KEY_ID, secret, request, context.clock())
        elif existing_key.revoked_at or not can_manage_keys(existing_key):
            logger.warning(
                "ZONEFLOW_ADMIN_KEY is key %s, which is revoked or not a full admin key. "
                "Set a new value.",
                existing_key.id,
            )
