"""Messages: their text, their code and parameters, and their display form."""

import ast
import json
import pickle
import re
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from building_models.message_texts import TEMPLATES
from building_models.messages import (
    Message,
    WithWarnings,
    describe_parts,
    encode_message,
    format_for_display,
)

WHEN = Message("interval", start="2026-07-21T18:00:00Z", end="2026-07-21T19:30:00Z")
# The message, its API text, and its display in Chicago in US units.
MESSAGES = [
    (
        Message("comfort_missed", zone="temp_c 5 C {when}", excess_k=np.float64(2), when=WHEN),
        "Zone 'temp_c 5 C {when}' is outside its comfort band by up to 2.0 K "
        "from 2026-07-21T18:00:00Z to 2026-07-21T19:30:00Z.",
        "Zone 'temp_c 5 C {when}' is outside its comfort band by up to 3.6 F "
        "from Tue 21 Jul 13:00 to Tue 21 Jul 14:30.",
    ),
    (
        Message("no_outdoor_forecast", temp_c=-5.0, source="is assumed"),
        "No outdoor_temp_c is forecast, so -5.0 C is assumed. Post a forecast.",
        "No outdoor temperature is forecast, so 23.0 F is assumed. Post a forecast.",
    ),
    (
        Message("site_power_gaps", hours=1234.5),
        "1,234.50 hours have no site_kw, and count as no power.",
        "1,234.50 hours have no site power, and count as no power.",
    ),
    (
        Message(
            "sensor_fault", field="temp_c", fault="is stuck", parts=describe_parts("zone", "ab")
        ),
        "temp_c is stuck in zones 'a', 'b'",
        "Zone temperature is stuck in zones 'a', 'b'",
    ),
    ("temp_c is 5 C.", "temp_c is 5 C.", "temp_c is 5 C."),
]


@pytest.mark.parametrize(("message", "text", "displayed"), MESSAGES)
def test_format_for_display_after_pickle_and_json(message, text, displayed):
    restored = pickle.loads(pickle.dumps(message))
    detail = json.loads(json.dumps(encode_message(restored)))
    assert restored == text
    assert format_for_display(detail, ZoneInfo("America/Chicago"), True) == displayed


def test_format_for_display_in_si_units():
    assert "-5.0 C" in format_for_display(MESSAGES[1][0].detail, ZoneInfo("UTC"), False)


def test_with_warnings_keeps_details_parallel_through_json():
    model = WithWarnings(warnings=["Plain.", Message("site_power_gaps", hours=2)])
    assert WithWarnings.model_validate_json(model.model_dump_json()).warning_details == [
        {"code": "text", "params": {"text": "Plain."}},
        {"code": "site_power_gaps", "params": {"hours": 2}},
    ]


def test_message_calls_match_their_templates():
    root = Path(__file__).parents[2]
    paths = [
        path for name in ("service", "building_models") for path in (root / name).rglob("*.py")
    ]
    sources = [source for path in paths if "Message(" in (source := path.read_text())]
    calls = [
        node
        for source in sources
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Message"
        if isinstance(node.args[0], ast.Constant)
    ]
    assert calls
    for call in calls:
        placeholders = set(re.findall(r"\{(\w+)", TEMPLATES[call.args[0].value]))
        assert {keyword.arg for keyword in call.keywords} == placeholders, ast.unparse(call)
