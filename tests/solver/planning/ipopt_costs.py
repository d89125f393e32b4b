"""IPOPT's costs for generated cases. They do not depend on the planner, so they are recorded."""

import hashlib
import json
import warnings
from dataclasses import astuple, fields
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks.planner.plant_case import Controls, score_controls
from benchmarks.planner.spread import _compute_ipopt_cost

COSTS_PATH = Path(__file__).with_suffix(".json")
COSTS = json.loads(COSTS_PATH.read_text())


def get_ipopt_cost(case):
    """Return the recorded cost of `case`. If the case or its model has changed, run IPOPT."""
    if case is None:
        return 0.0
    if (key := hash_case(case)) in COSTS:
        return COSTS[key]
    cost = _compute_ipopt_cost(case)
    warnings.warn(f'{COSTS_PATH.name} lacks the entry "{key}": {cost}', stacklevel=1)
    return cost


def hash_case(case):
    """Hash the non-default fields of `case`, and its model's scores of fixed controls."""
    zeros = np.zeros_like(case.core.gain)
    controls = Controls(
        zeros + case.core.flow_max / 2,
        zeros + case.core.reheat_max / 2,
        zeros @ case.serves + case.supply_low,
    )
    scores = tuple(score_controls(case, controls).values())
    pairs = zip(fields(case), astuple(case), strict=True)
    values = tuple(value for field, value in pairs if value is not field.default)
    return hashlib.sha256(format_rounded((values, scores)).encode()).hexdigest()[:12]


def format_rounded(value):
    """Format nested tuples of arrays with 6 digits, since the last bits depend on the processor."""
    if isinstance(value, tuple):
        return ";".join(map(format_rounded, value))
    array = value.toarray() if sparse.issparse(value) else value
    return ",".join(f"{number:.6g}" for number in np.asarray(array, float).round(9).flat)
