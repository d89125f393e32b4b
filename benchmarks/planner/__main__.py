"""The planner's cost and speed beside IPOPT and other peers. Exits with 1 if a target is missed."""

import sys

from benchmarks.planner import (
    demand_charges,
    limits,
    practical,
    scaling,
    spread,
    targets,
    trials,
)
from benchmarks.report import run_parts
from solver.planning import compile_kernels

PARTS = {
    "practical": practical.compare_with_ipopt,
    "targets": targets.compare_with_ipopt,
    "service": targets.measure_in_service,
    "charges": demand_charges.compare_with_ipopt,
    "limits": limits.compare_with_ipopt,
    "peers": targets.compare_with_peers,
    "warm": targets.measure_warm_starts,
    "spread": spread.compare_hard_days,
    "preheat": spread.compare_preheat_days,
    "scale": scaling.measure_scaling,
    "trials": trials.compare_variants,
}

if __name__ == "__main__":
    compile_kernels()
    sys.exit(run_parts(__doc__, PARTS))
