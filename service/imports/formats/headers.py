"""Normalizes column headers, so that their spellings can be compared."""

import re
import unicodedata
from functools import lru_cache

# East Asian exports have full-width brackets.
BRACKETED = re.compile(r"[(\[{\uff08]([^()\[\]{}\uff08\uff09]*)[)\]}\uff09]")
_WATT_HOURS = re.compile(r"(?i:[km]wh(?:r(?![a-z]))?)|kW|GBp")
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])")
_TIME_WORDS = re.compile(
    r"time|date|datum|zeit|stamp|fecha|epoch|unix|"
    r"\b(ts|dt|day|year|hour|hora|heure|tid|tijd|start|from|von|mtu|period|utc|gmt)\b"
)


def fold_text(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


@lru_cache(2**16)  # It holds the headers of a file that has the maximum number of points.
def normalize_header(text: str) -> str:
    """Return `text` as lower-case words: 'deliveryStart_UTC' becomes 'delivery start utc'."""
    text = _WATT_HOURS.sub(lambda match: f" {match[0].lower()} ", text[:300])
    return " ".join(re.findall(r"[^\W_]+", fold_text(_CAMEL_CASE_BOUNDARY.sub(" ", text))))


def strip_brackets(text: str) -> str:
    return BRACKETED.sub(" ", text).strip()


def is_time_header(header: str) -> bool:
    return bool(_TIME_WORDS.search(normalize_header(header)))
