"""The spans of time that fault detection has yet to examine."""

from building_models.times import DAY_S
from service.buildings.tables import BuildingRow

type Spans = list[list[float]]  # disjoint [first, last] times in seconds, in order

_MAX_SPANS = 20


def mark_unexamined(building: BuildingRow, first_s: float, last_s: float) -> None:
    """Record that the inputs of fault detection changed from `first_s` to `last_s`."""
    building.unexamined_spans_s = merge_spans(building.unexamined_spans_s, [[first_s, last_s]])


def merge_spans(*groups: Spans | None) -> Spans:
    """Join the spans that are under a day apart. Beyond _MAX_SPANS, the oldest two are joined."""
    merged: Spans = []
    for first_s, last_s in sorted(span for group in groups for span in group or ()):
        if merged and first_s - merged[-1][1] < DAY_S:
            merged[-1][1] = max(merged[-1][1], last_s)
        else:
            merged.append([first_s, last_s])
    while len(merged) > _MAX_SPANS:
        merged[:2] = [[merged[0][0], merged[1][1]]]
    return merged
