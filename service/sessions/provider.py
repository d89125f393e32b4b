"""The OpenID Connect client: the authorization code flow with PKCE, by Authlib.

The browser keeps `state` and the code verifier, so any replica can complete a sign-in, and no
cookie is needed. The nonce is a digest of the verifier, which ties the ID token to that browser
even if the provider ignores PKCE.
"""

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import httpx2
from authlib.integrations.starlette_client import OAuth, OAuthError, StarletteOAuth2App

from service.core.errors import BadGatewayError, UnauthenticatedError
from service.sessions.schemas import AuthorizationGrant, AuthorizationRequest
from service.settings import Settings

TIMEOUT_S = 10


async def create_authorization_request(
    settings: Settings, redirect_uri: str
) -> AuthorizationRequest:
    verifier = secrets.token_urlsafe(48)
    with _translate_errors():
        request = await _create_client(settings).create_authorization_url(
            redirect_uri, code_verifier=verifier, nonce=_compute_nonce(verifier)
        )
    return AuthorizationRequest(url=request["url"], state=request["state"], code_verifier=verifier)


async def fetch_claims(settings: Settings, grant: AuthorizationGrant) -> dict[str, Any]:
    """Redeem the code, and return the validated claims of the ID token and of UserInfo."""
    client = _create_client(settings)
    with _translate_errors():
        token = await client.fetch_access_token(
            grant.redirect_uri, code=grant.code, code_verifier=grant.code_verifier
        )
        claims = await client.parse_id_token(token, _compute_nonce(grant.code_verifier))
        if claims is None:
            raise OAuthError(description="The response has no ID token.")
        if settings.oidc_groups_claim in claims:
            return dict(claims)
        return dict(await client.userinfo(token={**token, "userinfo": claims})) | dict(claims)


def _create_client(settings: Settings) -> StarletteOAuth2App:
    """Each client reads the provider's metadata and keys afresh, so neither can be stale."""
    secret = settings.oidc_client_secret
    client: StarletteOAuth2App = OAuth().register(
        "provider",
        server_metadata_url=f"{str(settings.oidc_issuer).rstrip('/')}/.well-known/openid-configuration",
        client_id=settings.oidc_client_id,
        client_secret=secret and secret.get_secret_value(),
        client_kwargs={
            "scope": settings.oidc_scopes,
            "code_challenge_method": "S256",
            "timeout": TIMEOUT_S,
        },
    )
    return client


def _compute_nonce(code_verifier: str) -> str:
    return hashlib.sha256(f"nonce {code_verifier}".encode()).hexdigest()


@contextmanager
def _translate_errors() -> Iterator[None]:
    try:
        yield
    except OAuthError as error:
        raise UnauthenticatedError(
            f"The sign-in was not accepted ({error}).",
            remedy="Sign in again. If it fails again, ask an admin to check the client settings.",
        ) from None
    except (httpx2.HTTPError, ValueError, KeyError, RuntimeError) as error:
        raise BadGatewayError(
            f"The identity provider gave no valid response ({type(error).__name__}).",
            remedy="Try again, or ask an admin to check ZONEFLOW_OIDC_ISSUER. Keys still work.",
        ) from None
