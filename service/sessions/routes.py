"""Routes that sign a person in and out. `provider` is imported on use, since it needs an extra."""

from fastapi import Request, Response
from fastapi.concurrency import run_in_threadpool

from service.auth.guard import CAN_READ, NEEDS_NO_KEY, Caller
from service.auth.repository import revoke_key
from service.context import Context
from service.core.errors import ConflictError, NotFoundError
from service.core.roles import NewKey
from service.http.routing import ContextDep, create_api_router
from service.sessions.schemas import (
    AuthorizationGrant,
    AuthorizationRequest,
    SignInMethods,
    SignInRequest,
)
from service.sessions.service import create_session

router = create_api_router("/v1", "Keys")


@router.get("/sign-in", dependencies=[NEEDS_NO_KEY])
async def get_sign_in_methods(context: ContextDep) -> SignInMethods:
    """Whether people can sign in through OpenID Connect."""
    return SignInMethods(openid_connect=context.settings.oidc_issuer is not None)


@router.post("/sign-in", dependencies=[NEEDS_NO_KEY])
async def start_sign_in(
    body: SignInRequest, request: Request, response: Response, context: ContextDep
) -> AuthorizationRequest:
    """Start a sign-in at the identity provider. Nothing is stored."""
    _admit_sign_in(context, request, response)
    from service.sessions import provider

    return await provider.create_authorization_request(context.settings, body.redirect_uri)


@router.post("/session", status_code=201, dependencies=[NEEDS_NO_KEY])
async def finish_sign_in(
    grant: AuthorizationGrant, request: Request, response: Response, context: ContextDep
) -> NewKey:
    """Exchange the provider's code for an expiring key with the roles of the person's groups."""
    _admit_sign_in(context, request, response)
    from service.sessions import provider

    claims = await provider.fetch_claims(context.settings, grant)
    return await run_in_threadpool(create_session, context, claims)


def _admit_sign_in(context: Context, request: Request, response: Response) -> None:
    if context.settings.oidc_issuer is None:
        raise NotFoundError(
            "OpenID Connect is not configured.", remedy="Use a key, or set ZONEFLOW_OIDC_ISSUER."
        )
    context.limits.count_sign_in(request.client.host if request.client else None)
    response.headers["Cache-Control"] = "no-store"


@router.delete("/session", status_code=204, dependencies=[CAN_READ])
def sign_out(caller: Caller, context: ContextDep) -> None:
    """Revoke the key that a sign-in issued."""
    if caller.subject is None:
        raise ConflictError(
            "This key was not issued by a sign-in.", remedy="An admin can revoke it by its id."
        )
    with context.database.write() as session:
        revoke_key(session, caller.id, context.clock(), caller)
