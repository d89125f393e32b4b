"""Settings, read from environment variables that start with ZONEFLOW_."""

import json
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import (
    Field,
    HttpUrl,
    IPvAnyNetwork,
    Secret,
    SecretStr,
    ValidationInfo,
    field_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from service.core.roles import Grant

WebhookFormat = Literal["json", "slack", "teams", "google_chat"]
_Host = Annotated[str, Field(pattern=r"^([\w.-]+|\[[0-9a-fA-F:.]+\])(:[0-9]{1,5})?$")]


class Settings(BaseSettings):
    """Every setting has a default that suits one process on one machine."""

    model_config = SettingsConfigDict(env_prefix="ZONEFLOW_", env_ignore_empty=True, frozen=True)

    database_url: str = Field(default="sqlite:///zoneflow.db", repr=False)  # May hold a password.
    broker_url: SecretStr | None = None
    admin_key: SecretStr | None = None
    oidc_issuer: HttpUrl | None = None
    oidc_client_id: str | None = None
    oidc_client_secret: SecretStr | None = None
    oidc_groups: Annotated[dict[str, Grant], NoDecode] = {}
    oidc_groups_claim: str = "groups"
    oidc_scopes: str = Field(default="openid profile email", pattern=r"(^| )openid( |$)")
    oidc_session_hours: float = Field(default=12, gt=0, le=24 * 31)
    max_body_bytes: int = Field(default=64 * 2**20, ge=1024)
    max_import_bytes: int = Field(default=2**30, ge=1024)
    scheduler: bool = True
    refit_days: float = Field(default=7, ge=0, le=3660)
    solve_time_limit_s: float = Field(default=30, gt=0, le=3600)
    # Secret, because chat services put the credential in the URL.
    alert_webhook_url: Secret[HttpUrl] | None = None
    alert_webhook_format: WebhookFormat | None = None  # None selects it by the URL's host.
    keep_plans_days: float = Field(default=7, ge=0, le=36_600)
    key_requests_per_minute: int = Field(default=120_000, ge=0, le=10**9)
    admin_requests_per_minute: int = Field(default=0, ge=0, le=10**9)
    failed_sign_ins_per_minute: int = Field(default=300, ge=0, le=10**9)
    trusted_proxies: Annotated[tuple[IPvAnyNetwork, ...], NoDecode] = ()
    feed_hosts: Annotated[tuple[_Host, ...], NoDecode] = ()
    shutdown_delay_s: float = Field(default=0, ge=0, le=600)
    log_format: Literal["auto", "json", "text"] = "auto"
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("trusted_proxies", "feed_hosts", mode="before")
    @classmethod
    def _split_at_commas(cls, value: object) -> object:
        return value.replace(",", " ").split() if isinstance(value, str) else value

    @field_validator("alert_webhook_format", "log_format", "log_level", mode="before")
    @classmethod
    def _convert_to_lowercase(cls, value: object) -> object:
        return value.lower() if isinstance(value, str) else value

    @field_validator("broker_url")
    @classmethod
    def _validate_broker_url(cls, url: SecretStr | None, info: ValidationInfo) -> SecretStr | None:
        if url is None:
            return None
        if not _is_redis_url(url.get_secret_value()):
            raise ValueError(
                "Not a Redis URL such as redis://:PASSWORD@host:6379/0, or rediss:// for TLS. "
                "Percent-encode any punctuation in the password"
            )
        if info.data.get("database_url", "").startswith("sqlite"):
            raise ValueError(
                "A broker needs a PostgreSQL ZONEFLOW_DATABASE_URL. With SQLite, a worker on "
                "another machine would open a file of its own, and workers on this one could "
                "starve posts of the single write lock"
            )
        return url

    @field_validator("oidc_groups", mode="before")
    @classmethod
    def _parse_json(cls, value: object) -> object:
        return json.loads(value) if isinstance(value, str) else value

    @field_validator("oidc_issuer")
    @classmethod
    def _require_tls(cls, url: HttpUrl | None) -> HttpUrl | None:
        if url and url.scheme == "http" and url.host not in ("localhost", "127.0.0.1", "[::1]"):
            raise ValueError("The issuer must use https, unless it is on loopback")
        return url

    @field_validator("oidc_client_id", "oidc_groups")
    @classmethod
    def _require_with_issuer(cls, value: object, info: ValidationInfo) -> object:
        if info.data.get("oidc_issuer") and not value:
            raise ValueError("It is required with ZONEFLOW_OIDC_ISSUER")
        return value

    @field_validator("admin_key")
    @classmethod
    def _validate_admin_key(cls, key: SecretStr | None) -> SecretStr | None:
        if key is not None and not all(
            "!" <= character <= "~" for character in key.get_secret_value()
        ):
            raise ValueError("A key is sent in a header, so it must be ASCII with no spaces")
        return key


def _is_redis_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        has_address = bool(parts.hostname) and parts.port != 0
    except ValueError:  # Its message could quote the password.
        return False
    has_valid_database = parts.path in ("", "/") or parts.path[1:].isdecimal()
    return parts.scheme in ("redis", "rediss") and has_address and has_valid_database
