"""The HTTP API client that the BACnet gateway and the BACnet client share."""

import asyncio
import socket
from collections.abc import Sequence
from http import HTTPStatus
from ipaddress import IPv4Interface
from typing import Annotated, Any, Literal
from urllib.parse import quote

import httpx
from pydantic import (
    AwareDatetime,
    BaseModel,
    Field,
    HttpUrl,
    SecretStr,
    StrictBool,
    TypeAdapter,
    ValidationError,
)
from pydantic_settings import BaseSettings, SettingsConfigDict

from service.bacnet.points import Group, Part, Point, Units
from service.core.errors import InvalidError, UnavailableError

TIMEOUT_S = 5.0
POST_TIMEOUT_S = 60.0
_KINDS: dict[str, Group] = {"zone": "zones", "air_handler": "air_handlers"}

# BACnet carries single precision.
Number = Annotated[float, Field(strict=True, gt=-1e38, lt=1e38)]
_NUMBER: TypeAdapter[float] = TypeAdapter(Number)
_FLAG: TypeAdapter[bool | None] = TypeAdapter(StrictBool | None)


class PollResponse(BaseModel):
    """The response of `GET /setpoints`. Unknown fields are ignored."""

    time: AwareDatetime
    valid_until: AwareDatetime
    mode: str
    active: StrictBool
    zones: dict[str, dict[str, object]]
    air_handlers: dict[str, dict[str, object]]
    occupied_limits: dict[str, dict[str, dict[str, Number]]] = {}  # by group, part and field

    def compute_expiry_s(self, request_s: float, now_s: float) -> float:
        """Return the expiry on the caller's monotonic clock, since its wall clock may be wrong."""
        expires_s = request_s + (self.valid_until - self.time).total_seconds()
        if expires_s <= now_s:
            raise CallError("The service's answer has expired.")
        return expires_s

    def get_value(self, point: Point) -> float | None:
        """Return the setpoint for `point`: 0 or 1 for a flag, and None if it is left to the BMS.

        Raises CallError if it is invalid.
        """
        assert point.group is not None
        try:
            fields = getattr(self, point.group)[point.part]
            if point.is_nullable and fields.get(point.field) is None:
                return None
            if not point.is_flag:
                return _NUMBER.validate_python(fields[point.field])
            return float(_FLAG.validate_python(fields[point.field]) or False)
        except KeyError as error:
            raise CallError(f"The service's answer lacks {error}.") from None
        except ValidationError:
            raise CallError(f"The service's answer has no usable {point.name}.") from None


class _Part(BaseModel):
    kind: Literal["zone", "air_handler"]
    id: str
    present: bool


class _Parts(BaseModel):
    items: list[_Part]


class _PostResponse(BaseModel):
    warnings: list[str]


class _EmptyResponse(BaseModel):
    pass


class _Problem(BaseModel):
    detail: str


class CallError(Exception):
    """An API call failed. `status` is None unless the service itself returned the error."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status

    @property
    def is_configuration_error(self) -> bool:
        return self.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND)


class ApiClient:
    def __init__(self, http: httpx.AsyncClient, building_id: str, units: Units) -> None:
        self._http, self.units = http, units
        # An id of only dots would be read as a relative path segment.
        self._route = "v1/buildings/" + quote(building_id, safe="").replace(".", "%2E")

    async def poll_setpoints(self, *, with_limits: bool = False) -> PollResponse:
        route = f"/setpoints?units={self.units}{'&limits=true' if with_limits else ''}"
        return await self._call_api(PollResponse, "GET", route, TIMEOUT_S)

    async def fetch_parts(self) -> list[Part]:
        response = await self._call_api(_Parts, "GET", "/parts", POST_TIMEOUT_S)
        return [Part(_KINDS[item.kind], item.id, item.present) for item in response.items]

    async def post_readings(self, readings: Sequence[dict[str, Any]]) -> list[str]:
        """Post `readings`, and return the service's warnings."""
        receipt = await self._call_api(
            _PostResponse, "POST", "/measurements", POST_TIMEOUT_S, readings
        )
        return receipt.warnings

    async def report_status(self, status: dict[str, Any]) -> None:
        """Replace the client's last status."""
        await self._call_api(_EmptyResponse, "PUT", "/client-status", TIMEOUT_S, status)

    async def _call_api[Model: BaseModel](
        self, model: type[Model], method: str, route: str, timeout_s: float, body: object = None
    ) -> Model:
        try:
            async with asyncio.timeout(timeout_s):  # httpx's timeout applies to each read.
                response = await self._send_request(method, self._route + route, body)
        except TimeoutError:
            raise CallError(f"The service gave no answer within {timeout_s:g} s.") from None
        except httpx.HTTPError as error:
            raise CallError(f"The service cannot be reached: {error!r}.") from None
        try:
            if response.is_success:
                return model.model_validate_json(response.content or b"{}")
            detail = _Problem.model_validate_json(response.content).detail
        except ValidationError:
            # A proxy's 413 is about the request. Its other errors are not.
            too_large = response.status_code == HTTPStatus.REQUEST_ENTITY_TOO_LARGE
            message = f"An answer with status {response.status_code} is not zoneflow's."
            raise CallError(message, response.status_code if too_large else None) from None
        raise CallError(detail, response.status_code)

    async def _send_request(self, method: str, route: str, body: object) -> httpx.Response:
        try:
            return await self._http.request(method, route, json=body)
        except httpx.NetworkError, httpx.RemoteProtocolError:
            # An idle connection may close just as it is used. Every call is safe to repeat.
            return await self._http.request(method, route, json=body)


ADDRESS_REMEDY = "Give this machine's IPv4 address and a UDP port, such as 192.0.2.10/24:47808."
_REMEDIES = {
    "url": "Set it to where the service is, such as https://zoneflow.example.com.",
    "key": "Set it to a key made by `zoneflow keys create --role bms`.",
}


class _ServiceSettings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="ZONEFLOW_", env_ignore_empty=True)

    url: HttpUrl
    key: SecretStr = Field(max_length=1000)


def create_http_client() -> httpx.AsyncClient:
    """Return a client for ZONEFLOW_URL. It follows no redirects, which could leak the key."""
    try:
        service = _ServiceSettings()
    except ValidationError as error:
        first_error = error.errors()[0]  # The value may be a secret, so only the message is shown.
        name = str(first_error["loc"][0])
        cause = "It is not set." if first_error["type"] == "missing" else f"{first_error['msg']}."
        raise InvalidError(
            cause, remedy=_REMEDIES[name], field=f"ZONEFLOW_{name}".upper()
        ) from None
    key = service.key.get_secret_value().strip()
    if not key or not all("!" <= character <= "~" for character in key):
        cause = "A key is ASCII with no spaces."
        raise InvalidError(cause, remedy=_REMEDIES["key"], field="ZONEFLOW_KEY")
    return httpx.AsyncClient(
        base_url=str(service.url),
        headers={"Authorization": f"Bearer {key}"},
        timeout=None,
        trust_env=service.url.host not in ("127.0.0.1", "localhost", "[::1]"),
    )


def validate_local_address(raw_address: str | None) -> str:
    """Return `raw_address` as HOST:PORT or HOST/PREFIX:PORT, with a numeric host.

    The address is bound once here, because bacpypes3 retries a failed bind indefinitely.
    """
    if raw_address is None:
        raise InvalidError("There is no default address.", remedy=ADDRESS_REMEDY, field="--address")
    network, _, port = raw_address.rpartition(":")
    host, slash, prefix = network.partition("/")
    try:
        if not (host and 0 < int(port) < 2**16):
            raise ValueError(port)
        interface = IPv4Interface(socket.gethostbyname(host) + slash + prefix)
    except ValueError, OSError:
        cause = f"{raw_address!r} is not an address."
        raise InvalidError(cause, remedy=ADDRESS_REMEDY, field="--address") from None
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.bind((str(interface.ip), int(port)))
    except OSError as error:
        raise UnavailableError(
            f"Cannot listen on {raw_address}: {error.strerror}.",
            remedy="Use an address of this machine, and a port that nothing else has.",
            field="--address",
        ) from None
    return f"{interface if slash else interface.ip}:{int(port)}"
