"""Reads a URDB record in any version's spelling, and warns of its unmodelled fields."""

import math
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any

from building_models.messages import Message
from service.core.errors import InvalidError
from service.imports import limits
from service.imports.errors import format_list, make_file_error, make_option_error, quote_text
from service.imports.formats.json_tables import parse_json
from service.imports.formats.upload import Upload, find_encoding, iter_text_blocks

_RECORD_REMEDY = "Send the JSON that the URDB's API gives for a rate with `detail=full`."
# The bulk export's names, where lower case alone does not give the API's.
_API_NAMES = {
    "_id": "label",
    "ratename": "name",
    "utilityname": "utility",
    "effectivedate": "startdate",
    "energyratestrux": "energyratestructure",
    "demandratestrux": "demandratestructure",
    "flatdemandstrux": "flatdemandstructure",
    "energyweekdaysched": "energyweekdayschedule",
    "energyweekendsched": "energyweekendschedule",
    "demandweekdaysched": "demandweekdayschedule",
    "demandweekendsched": "demandweekendschedule",
    "demandrateunits": "demandrateunit",
    "flatdemandunits": "flatdemandunit",
}
EXPORT_PRICE, UNKNOWN_FIELDS = "The price of exported power", "Unknown fields of the record"
_NOT_MODELLED = {
    "The charge for reactive power": ("demandreactivepowercharge",),
    "The charge on coincident peaks": ("coincident",),
    "The annual minimum charge": ("annualmincharge",),
    "The fuel adjustment of a record with no energy price": ("fueladjustmentsmonthly",),
    "The charge for each further meter": ("fixedchargeeaaddl",),
    "What the record states only as text": (
        *("energyattrs", "demandattrs", "fixedattrs"),
        *("energykeyvals", "demandkeyvals", "fixedkeyvals"),
    ),
}
# These say whose rate it is and who may take it, or qualify a charge that the record lacks.
_IGNORED_PREFIXES = (
    *("approved", "country", "description", "eiaid", "is_default", "isdefault", "label"),
    *("revisions", "sector", "servicetype", "source", "supersedes", "supercedes", "uri"),
    *("basicinformationcomments", "energycomments", "demandcomments", "latest_update"),
    *("peakkw", "voltage", "phasewiring", "demandmin", "demandmax", "energymin", "energymax"),
    *("energytoulabels", "demandlabels", "usenetmetering", "coincidentrateunit"),
    *("energyweek", "demandweek", "flatdemandmonth", "startdate"),
)


class Record:
    """A URDB record that tracks its unread fields, so that a warning can list them."""

    def __init__(self, fields: dict[str, Any], upload: Upload) -> None:
        self.fields = {
            _API_NAMES.get(name.lower(), name.lower()): _unwrap_value(value)
            for name, value in fields.items()
            if value not in (None, "", [], {})
        }
        self.unread = dict(self.fields)
        self.warn = upload.warn
        self.unmodelled_charges: dict[str, None] = {}  # an ordered set

    def omit_charge(self, charge: str, warning: Message) -> None:
        """Warn of a charge that the tariff cannot state, and list it in `unmodelled_charges`."""
        self.warn(warning)
        self.unmodelled_charges[charge] = None

    def get(self, name: str) -> Any:
        self.unread.pop(name, None)
        return self.fields.get(name)

    def get_number(self, name: str) -> float:
        return parse_number(self.get(name), name)

    def get_text(self, name: str) -> str:
        value = self.get(name)
        return "" if value is None else to_printable(value)

    def get_monthly(self, name: str) -> list[Any] | None:
        value = self.get(name)
        if value is not None and not (isinstance(value, list) and len(value) == 12):
            raise make_field_error(name, "must be a list with an entry for each of the 12 months")
        return value


def read_record(upload: Upload, encoding: str | None, label: str | None) -> Record:
    upload.check_size("The file", upload.size)
    payload = parse_json("".join(iter_text_blocks(upload, find_encoding(upload, encoding))))
    if isinstance(payload, dict) and "error" in payload:
        detail = f"The file holds the URDB's error {quote_text(to_printable(payload['error']))}."
        raise make_file_error(detail, _RECORD_REMEDY)
    payload = payload.get("items", payload) if isinstance(payload, dict) else payload
    payload = payload if isinstance(payload, list) else [payload]
    if not payload or not all(isinstance(item, dict) for item in payload):
        raise make_file_error("The file holds no URDB record.", _RECORD_REMEDY)
    limits.TARIFF_RECORDS.check_count(len(payload))
    records = [Record(item, upload) for item in payload]
    matching = [record for record in records if label in (None, record.get_text("label"))]
    if len(matching) != 1:
        detail = f"The file has {len(matching):,} records{' with that label' if label else ''}."
        labels = [record.get_text("label") for record in records]
        raise make_option_error("label", detail, f"one of {format_list(labels)}", labels)
    return matching[0]


def make_field_error(name: str, problem: str) -> InvalidError:
    return make_file_error(
        f"The record's `{name}` {problem}.", "Correct it from the utility's own rate sheet."
    )


def parse_number(value: Any, name: str) -> float:
    """Return `value` as a float. The URDB omits zeros, and some exports quote numbers."""
    try:
        result = 0.0 if value in (None, "") else float(value)
    except TypeError, ValueError, OverflowError:
        result = math.nan
    if not math.isfinite(result):
        raise make_field_error(
            name, f"has {quote_text(to_printable(value))} where a number belongs"
        )
    return result


def to_printable(value: Any) -> str:
    return " ".join("".join(char if char.isprintable() else " " for char in str(value)).split())


def _unwrap_value(value: Any) -> Any:
    """The bulk export writes an id as {"$oid": ...}, and a date likewise."""
    while isinstance(value, dict) and len(value) == 1 and next(iter(value)).startswith("$"):
        (value,) = value.values()
    return value


def warn_of_unread_fields(record: Record, today: date) -> None:
    """Warn of dates and unmodelled fields. Call it after all other fields have been read."""
    if (end := _parse_date(record.get("enddate"))) and end < today:
        record.warn(Message("rate_expired", date=str(end)))
    if (start := _parse_date(record.get("startdate"))) and start > today:
        record.warn(Message("rate_not_started", date=str(start)))
    if (rules := record.get_text("dgrules")) not in ("", "Net Metering"):
        record.omit_charge(
            EXPORT_PRICE,
            Message("export_rule_not_modelled", rule=format_list([rules])),
        )
    remaining = [
        name
        for name, value in record.unread.items()
        if not name.startswith(_IGNORED_PREFIXES) and not _is_empty(value)
    ]
    for charge, prefixes in _NOT_MODELLED.items():
        if names := [name for name in remaining if name.startswith(prefixes)]:
            record.omit_charge(
                charge,
                Message(
                    "charge_not_modelled",
                    charge=charge,
                    fields=format_list([*map(to_printable, names)]),
                ),
            )
            remaining = [name for name in remaining if name not in names]
    if remaining:
        fields = format_list([*map(to_printable, remaining)])
        record.omit_charge(UNKNOWN_FIELDS, Message("rate_fields_unknown", fields=fields))


def _is_empty(value: Any) -> bool:
    return all(map(_is_empty_entry, value)) if isinstance(value, list) else not value


def _is_empty_entry(entry: Any) -> bool:
    """An attribute such as {"TOU-summer:Peak": "4"} only names a period, and states no charge."""
    if isinstance(entry, dict):
        return all(key.startswith("TOU-") and str(text).isdecimal() for key, text in entry.items())
    return not entry


def _parse_date(value: Any) -> date | None:
    with suppress(TypeError, ValueError, OverflowError, OSError):
        if isinstance(value, str) and not value.isdecimal():
            return datetime.fromisoformat(value).date()
        seconds = float(value)
        return datetime.fromtimestamp(seconds / 1000 if seconds > 1e11 else seconds, UTC).date()
    return None
