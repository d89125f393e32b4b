"""The settings, database, clock and other state that one service process shares."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from service.core.clock import Clock
from service.core.metrics import Backlog, Metrics
from service.core.rate_limits import RateLimiter
from service.db.database import Database
from service.settings import Settings

# A run counts as hung once it exceeds the solver's time limit by this margin.
HANG_MARGIN_S = 20


@dataclass(frozen=True)
class Context:
    settings: Settings
    database: Database
    clock: Clock
    metrics: Metrics = field(default_factory=Metrics)
    # Set when shutdown begins.
    stopping: threading.Event = field(default_factory=threading.Event)
    backlog: Backlog = field(default_factory=Backlog)
    _shared: dict[Callable[[], Any], Any] = field(default_factory=dict, repr=False)

    def get_shared[Shared](self, factory: Callable[[], Shared]) -> Shared:
        """Return this service's single instance from `factory`, such as a feature's cache."""
        if factory not in self._shared:
            self._shared.setdefault(factory, factory())  # If two threads race, the first wins.
        instance: Shared = self._shared[factory]
        return instance

    @property
    def hard_limit_s(self) -> float:
        return self.settings.solve_time_limit_s + HANG_MARGIN_S

    @cached_property
    def response_threads(self) -> ThreadPoolExecutor:
        """Threads that build poll responses. With two, one large building blocks no other."""
        return ThreadPoolExecutor(2, "responses")

    @cached_property
    def limits(self) -> RateLimiter:
        return RateLimiter(self.settings, self.metrics)
