"""The service under a portfolio's load, on Linux. Exits with 1 if a target is missed."""

import sys
from collections.abc import Callable
from functools import partial

from benchmarks.load import ageing, isolation, portfolio
from benchmarks.load.deployment import POSTGRES, SQLITE
from benchmarks.report import Report, run_parts

PARTS: dict[str, Callable[[Report], None]] = {
    "sqlite": partial(portfolio.measure_under_load, SQLITE),
    "postgres": partial(portfolio.measure_under_load, POSTGRES),
    "isolation": isolation.measure_isolation,
    "history": ageing.measure_history_latency,
    "memory": ageing.measure_memory_growth,
}

if __name__ == "__main__":
    sys.exit(run_parts(__doc__, PARTS))
