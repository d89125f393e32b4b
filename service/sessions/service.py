"""Maps a person's groups to roles, and issues the expiring key that is their session."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from importlib.util import find_spec
from typing import Any

from sqlalchemy import delete

from service.auth.repository import create_key
from service.auth.tables import KeyRow
from service.context import Context
from service.core.errors import ForbiddenError, InvalidError
from service.core.roles import PERSON_ROLES, Grant, KeyRequest, NewKey, Role, SignIn
from service.settings import Settings

MAX_NAME_LENGTH = 200


def require_oidc_extra(settings: Settings) -> None:
    if settings.oidc_issuer and not (find_spec("authlib") and find_spec("httpx2")):
        raise InvalidError(
            "OpenID Connect needs Authlib and httpx2, which are not installed.",
            remedy="Install zoneflow with its `oidc` extra, or unset this variable.",
            field="ZONEFLOW_OIDC_ISSUER",
        )


def create_session(context: Context, claims: Mapping[str, Any]) -> NewKey:
    """Issue a key for the person with these validated `claims`, and delete expired ones."""
    settings, now = context.settings, context.clock()
    name = _format_name(claims)
    claim = claims.get(settings.oidc_groups_claim)
    groups = claim if isinstance(claim, list) else [claim]
    grants = [grant for group, grant in settings.oidc_groups.items() if group in groups]
    if not grants:
        raise ForbiddenError(
            f"{name} is in no group that has a role here.",
            remedy=f"Ask an admin to check the `{settings.oidc_groups_claim}` claim against "
            "ZONEFLOW_OIDC_GROUPS.",
        )
    role, buildings, building_roles = combine_grants(grants)
    expires_at = now + timedelta(hours=settings.oidc_session_hours)
    with context.database.write() as session:
        session.execute(delete(KeyRow).where(KeyRow.expires_at <= now))
        return create_key(
            session,
            KeyRequest(role=role, name=name, buildings=buildings),
            now,
            sign_in=SignIn(str(claims["sub"]), expires_at, building_roles),
        )


def combine_grants(grants: Sequence[Grant]) -> tuple[Role, list[str] | None, dict[str, Role]]:
    """Return the role that holds for all the buildings, those buildings, and any higher roles.

    A role applies only to its own group's buildings, so two groups never give more than either.
    """
    ascending = sorted(grants, key=lambda grant: PERSON_ROLES.index(grant.role))
    roles = {name: grant.role for grant in ascending for name in grant.buildings or ()}
    global_roles = [grant.role for grant in ascending if grant.buildings is None]
    role = global_roles[-1] if global_roles else min(roles.values(), key=PERSON_ROLES.index)
    higher_roles = {
        name: higher
        for name, higher in roles.items()
        if PERSON_ROLES.index(higher) > PERSON_ROLES.index(role)
    }
    return role, None if global_roles else sorted(roles), higher_roles


def _format_name(claims: Mapping[str, Any]) -> str:
    """Return "name (account)", since names are not unique."""
    account = claims.get("email") or claims.get("preferred_username") or claims["sub"]
    text = f"{claims['name']} ({account})" if claims.get("name") else str(account)
    return "".join(filter(str.isprintable, text))[:MAX_NAME_LENGTH]
