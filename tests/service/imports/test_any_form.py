"""Round-trip test of a series written in random formats."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

STAMPS = {
    "%Y-%m-%d %H:%M": None,
    "%Y-%m-%dT%H:%M:%S%z": None,
    "%Y/%m/%d %H:%M %Z": None,
    "%d.%m.%Y %H:%M": "dmy",
    "%d/%m/%y|%H:%M:%S": "dmy",
    "%m/%d/%Y %I:%M %p": "mdy",
    "%b %d, %Y|%I:%M %p": None,
    "epoch": None,
    "serial": None,
}
# The eves of each zone's clock changes, and an ordinary day.
DAYS = {
    "America/Chicago": [(3, 8), (11, 1), (7, 4)],
    "Europe/Berlin": [(3, 28), (10, 24), (1, 2)],
    "Australia/Sydney": [(4, 4), (10, 3), (12, 31)],
}
UNITS = {"EUR/MWh": 1000, "€/kWh": 1, "ct/kWh": 100}


def format_time(time, zone, form):
    local = time.astimezone(ZoneInfo(zone))
    if form == "serial":
        return [
            f"{(local.replace(tzinfo=UTC) - datetime(1899, 12, 30, tzinfo=UTC)) / timedelta(1):.6f}"
        ]
    return [f"{time.timestamp():.0f}"] if form == "epoch" else local.strftime(form).split("|")


def test_import_round_trips_random_formats(importer):
    for seed in range(150):
        assert_round_trip(importer, seed)


def assert_round_trip(importer, seed):
    generator = random.Random(seed)

    def draw_choice(*choices):
        return generator.choice(choices)

    zone, form, unit = draw_choice(*DAYS), draw_choice(*STAMPS), draw_choice(*UNITS)
    step = timedelta(minutes=draw_choice(30, 60))
    start = datetime(2026, *draw_choice(*DAYS[zone]), tzinfo=UTC)
    cents = [generator.randint(-50_000, 500_000) // draw_choice(1, 1000) for _ in range(7)]
    count = timedelta(hours=36) // step
    prices = {
        start + index * step: (cents[index % len(cents)] + index) / 100 for index in range(count)
    }
    missing_time = draw_choice(*prices)
    marks = draw_choice(",.", ".,", " ,")
    number = draw_choice("{:.2f}", "{:,.2f}")
    in_cells, missing, case = (
        draw_choice(False, True),
        draw_choice("", "N/A", "-", "No Data"),
        draw_choice(str, str.upper, str.lower),
    )

    def format_cell(time):
        text = number.format(prices[time]).translate(str.maketrans(",.", marks))
        return missing if time == missing_time else f"{text} {unit}" if in_cells else text

    rows = [[*format_time(time, zone, form), format_cell(time)] for time in prices][
        :: draw_choice(1, -1)
    ]
    if "%z" in form or form == "epoch":
        generator.shuffle(rows)
    header = [
        *(["Date", "Time"] if "|" in form else ["Timestamp"]),
        "Price" if in_cells else f"Price [{unit}]",
    ]
    preamble = draw_choice(
        [], [["Day-ahead report"], []], [["Exported:", "2026-01-05"], ["Area", "North"]]
    )
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=draw_choice(*",;\t"),
        lineterminator=draw_choice("\n", "\r\n"),
        quoting=draw_choice(0, csv.QUOTE_ALL),
    )
    writer.writerows(
        [*preamble, map(case, header), *rows, *draw_choice([], [[], ["End of report"]])]
    )
    file = text.getvalue().encode(draw_choice("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    assert importer.read_points(file, timezone=zone, date_order=STAMPS[form]) == [
        (f"{time:%Y-%m-%dT%H:%M:%SZ}", value / UNITS[unit])
        for time, value in prices.items()
        if time != missing_time
    ], seed
