"""Scores the suggestions for point names on labelled lists, and times 10,000 points.

    python -m benchmarks.points [LIST.csv ...]

A list has the columns `name`, `units`, `equipment` and `zone_field`. A `zone_field` is blank for a
point of no use, and `?` for one that is left out of the score.
"""

import argparse
import csv
import random
import time
from collections import Counter, defaultdict
from pathlib import Path

from service.points.service import Example, PointName, Suggestion, suggest_point_fields

UNLABELLED_FIELDS = ("flow_setpoint_kg_s", "active_setpoint_c")
CORRECTIONS = 8
TIMED_POINTS = 10_000

type Row = dict[str, str]


def get_zone_field(suggestion: Suggestion) -> str:
    """The lists' labels have no UNLABELLED_FIELDS, so those suggestions are not scored."""
    is_scored = suggestion.scope == "zone" and suggestion.field not in UNLABELLED_FIELDS
    return (suggestion.field or "") if is_scored else ""


def pair_scored_rows(
    rows: list[Row], suggestions: list[Suggestion]
) -> list[tuple[Row, Suggestion]]:
    return [pair for pair in zip(rows, suggestions, strict=True) if pair[0]["zone_field"] != "?"]


def format_scores(pairs: list[tuple[Row, Suggestion]]) -> str:
    """A point is with the right box if its label and its equipment are each other's commonest."""
    labelled = [(row, suggestion) for row, suggestion in pairs if row["zone_field"]]
    predicted_count = sum(bool(get_zone_field(suggestion)) for _, suggestion in pairs)
    correct_count = sum(
        get_zone_field(suggestion) == row["zone_field"] for row, suggestion in labelled
    )
    links = Counter(
        (row["equipment"], suggestion.equipment)
        for row, suggestion in labelled
        if suggestion.equipment
    )
    boxes, groups, grouped_count = set(), set(), 0
    for (box, group), count in links.most_common():
        if box not in boxes and group not in groups:
            boxes.add(box)
            groups.add(group)
            grouped_count += count
    precision = f"{correct_count / predicted_count:.1%}" if predicted_count else "no guess"
    return (
        f"{precision} | {correct_count / len(labelled):.1%} | {grouped_count / len(labelled):.1%}"
    )


def find_next_correction(
    pairs: list[tuple[Row, Suggestion]], examples: list[Example]
) -> Example | None:
    """Return a correction for the first misclassified point of the pattern with the most errors."""
    errors_by_pattern: dict[str, list[Row]] = defaultdict(list)
    corrected = {example.name for example in examples}
    for row, suggestion in pairs:
        if get_zone_field(suggestion) != row["zone_field"] and row["name"] not in corrected:
            errors_by_pattern[suggestion.pattern].append(row)
    if not errors_by_pattern:
        return None
    row = max(errors_by_pattern.values(), key=len)[0]
    if not row["zone_field"]:
        return Example(row["name"])
    return Example(row["name"], "zone", row["zone_field"], row["equipment"])


def report_list(path: Path) -> None:
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    points = [PointName(row["name"], row["units"] or None) for row in rows]
    pairs = pair_scored_rows(rows, suggest_point_fields(points))
    print(f"| {path.stem} | {len(rows)} | 0 | {format_scores(pairs)} |")
    examples: list[Example] = []
    while len(examples) < CORRECTIONS and (example := find_next_correction(pairs, examples)):
        examples.append(example)
        pairs = pair_scored_rows(rows, suggest_point_fields(points, examples))
    if examples:
        print(f"| {path.stem} | {len(rows)} | {len(examples)} | {format_scores(pairs)} |")


def report_timings() -> None:
    suffixes = (
        "ZN-T",
        "EFFCLG-SP",
        "EFFHTG-SP",
        "SA-F",
        "SAFLOW-SP",
        "DA-T",
        "HTG-O",
        "DPR-O",
        "XT",
    )
    boxes = [
        f"VAV-{index // 50}-{index % 50:02}" for index in range(TIMED_POINTS // len(suffixes) + 1)
    ]
    rng = random.Random(0)
    lists = {
        "ordinary": [f"NAE-1/FC-2.AHU-3.{box}.{suffix}" for box in boxes for suffix in suffixes],
        "random, of 300 characters": [
            "".join(rng.choices("saf" * 9 + "dtpor1-", k=300)) for _ in range(TIMED_POINTS)
        ],
    }
    for label, names in lists.items():
        points = [PointName(name) for name in names[:TIMED_POINTS]]
        examples = [Example(names[8], "zone", "co2_ppm", "0-00")]
        start_s = time.process_time()
        suggest_point_fields(points, examples, zones=[box.lower() for box in boxes])
        print(f"{len(points):,} names, {label}: {time.process_time() - start_s:.2f} s of CPU")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lists", nargs="*", type=Path)
    paths = parser.parse_args().lists
    report_timings()
    print("| List | Points | Corrections | Precision | Recall | Right box |")
    for path in paths:
        report_list(path)


if __name__ == "__main__":
    main()
