"""Per-process rate limits on each key's requests and on each address's failed sign-ins."""

import logging
import math
import threading
import time
from collections.abc import Callable
from ipaddress import IPv6Address, ip_address

from cachetools import LRUCache

from service.core.errors import TooManyRequestsError
from service.core.metrics import Metrics
from service.core.roles import ApiKey, Role
from service.settings import Settings

MAX_TRACKED_CLIENTS = 20_000
MINUTE_S = 60.0

logger = logging.getLogger(__name__)


class TokenBucket:
    """Per-client token bucket of capacity `per_minute`, refilled at `per_minute / 60` a second."""

    def __init__(self, per_minute: int, timer: Callable[[], float]) -> None:
        self.per_minute = per_minute
        self._timer = timer
        # (tokens, update time) by client. Eviction only resets a client to a full bucket.
        self._buckets: LRUCache[str, tuple[float, float]] = LRUCache(MAX_TRACKED_CLIENTS)
        self._lock = threading.Lock()

    def take_token(self, client: str) -> int:
        """Take a token and return 0, or return the seconds until one is available."""
        if not self.per_minute:
            return 0
        per_s = self.per_minute / MINUTE_S
        with self._lock:
            now = self._timer()
            tokens, updated_at = self._buckets.get(client, (self.per_minute, now))
            tokens = min(tokens + (now - updated_at) * per_s, self.per_minute)
            if tokens < 1:
                return math.ceil((1 - tokens) / per_s)
            self._buckets[client] = (tokens - 1, now)
        return 0


class RateLimiter:
    """Neither check blocks, so both may be called from the event loop."""

    def __init__(
        self, settings: Settings, metrics: Metrics, timer: Callable[[], float] = time.monotonic
    ) -> None:
        self._keys = TokenBucket(settings.key_requests_per_minute, timer)
        self._admin_keys = TokenBucket(settings.admin_requests_per_minute, timer)
        self._failures = TokenBucket(settings.failed_sign_ins_per_minute, timer)
        self._warnings = TokenBucket(1, timer)  # A flood of requests must not flood the log.
        self._rejections = metrics.refusals

    def check_key_rate(self, key: ApiKey) -> None:
        """Count a request with a valid key, and raise if that key is over its rate."""
        bucket = self._admin_keys if key.role is Role.ADMIN else self._keys
        if wait_s := bucket.take_token(key.id):
            self._record_rejection("key_rate", f"Key {key.id}")
            raise TooManyRequestsError(
                f"This key may make {bucket.per_minute} requests a minute.",
                remedy=f"Try again in {wait_s} s, or ask an admin to raise the limit.",
                retry_after_s=wait_s,
            )

    def count_failure(self, address: str | None) -> None:
        """Count an invalid key, and raise if `address` is over its limit.

        Valid keys skip this check, so clients behind one proxy cannot lock each other out.
        """
        self.count_sign_in(
            address,
            "The key is unknown or revoked, like too many others from this address.",
            "Ask an admin for a key. A valid one is accepted at once.",
        )
        self._rejections.labels("wrong_key").inc()

    def count_sign_in(
        self,
        address: str | None,
        detail: str = "This address has made too many sign-in requests.",
        remedy: str = "Try again in a minute.",
    ) -> None:
        """Count a request with no valid key, and raise if `address` is over its limit."""
        source = _normalize_address(address)
        if wait_s := self._failures.take_token(source):
            self._record_rejection("sign_in_rate", f"Address {source}")
            raise TooManyRequestsError(detail, remedy=remedy, retry_after_s=wait_s)

    def _record_rejection(self, reason: str, client: str) -> None:
        self._rejections.labels(reason).inc()
        if not self._warnings.take_token(client):
            logger.warning("%s is over its limit (%s), and gets 429", client, reason)


def _normalize_address(address: str | None) -> str:
    """Group IPv6 addresses by /64, which one host may own. A proxy may send an invalid address."""
    try:
        parsed = ip_address(address or "")
    except ValueError:
        return "unknown"
    if isinstance(parsed, IPv6Address):
        return str(parsed.ipv4_mapped or f"{IPv6Address(int(parsed) >> 64 << 64)}/64")
    return str(parsed)
