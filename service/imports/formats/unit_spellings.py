"""Reads units from headers and cells."""

import re
from functools import lru_cache

from building_models.units import PERCENT, UNITS, Unit
from service.imports.formats.headers import BRACKETED, fold_text, normalize_header

# By the SI unit of a reading or a setpoint.
QUANTITY_BY_UNIT = {
    "degC": "temperature",
    "kg/s": "flow",
    "kW": "power",
    "W/m2": "sun",
    "people": "people",
    "%": "percent",
    "ppm": "concentration",
    "Pa": "pressure",
}
_BY_SPELLING = {
    quantity: {name: unit for names, unit in units.items() for name in names.split()}
    for quantity, units in UNITS.items()
}
_SYMBOLS = [
    (re.compile(rf"(?<![a-z])(?:{pattern})s?(?![a-z])", re.I), symbol)
    for pattern, symbol in {
        r"(?:(k)ilo[- ]?|(m)ega[- ]?)?watts?[-_ ]?(?:hour|hr)": r"\1\2wh",
        r"(?:(k)ilo[- ]?|(m)ega[- ]?)watt": r"\1\2w",
        r"([km])w[- ](?:hour|hr)": r"\1wh",
        r"(?:(m)ega)?joule": r"\1j",
        "cubic[-_ ]?f(?:ee|oo)?t": "ft3",
        "cubic[-_ ]?met(?:er|re)": "m3",
        "square[-_ ]?f(?:ee|oo)?t": "ft2",
        "square[-_ ]?met(?:er|re)": "m2",
        "lit(?:er|re)": "l",
        "kilogram": "kg",
        "british thermal unit|btu": "btu",
        r"(per[-_ ]|/)(?:(h)our|(min)ute|(sec)ond)": r"\1\2\3\4",
        "dollar": "$",
    }.items()
]
_FILLER = re.compile(r"^\w+:|^in |\b(per|interval)\b|deg(rees?)?|grad|[\s_/.^°˚·*]")
# 'Zone C' is a place, but 'Temp C' has a unit.
_BEFORE_A_LETTER = re.compile(r"temp\w*|bulb|point|deg\w*|power|load|heat|reheat|gain|in")

_CENTS = {"c", "ct", "cts", "cent", "cents", "¢", "eurocent", "öre", "øre", "ore", "rp", "snt"}
_PENCE = {"p", "pence", "gbx"}
_SIGNS = {"€": "EUR", "euro": "EUR", "euros": "EUR", "£": "GBP", "$": "$", "kr": "kr", "zł": "PLN"}
_DOLLARS = {"USD", "CAD", "AUD", "NZD", "SGD", "HKD", "MXN", "TWD"}
_CROWNS = {"SEK", "NOK", "DKK", "ISK"}
_OTHER_CODES = "EUR GBP CHF PLN CZK HUF RON BGN TRY UAH JPY CNY KRW INR BRL ZAR AED SAR ILS PHP MYR"
_CODES = {*_DOLLARS, *_CROWNS, *_OTHER_CODES.split()}
_PER_KWH = {"kwh": 1.0, "kwhr": 1.0, "mwh": 1e-3, "mwhr": 1e-3}
_NO_CURRENCY = re.compile(r"price|prices|cost|rate|tariff|preis|prix|value|energy")


def format_unit_choices(quantity: str) -> str:
    if quantity == "price":
        return "such as EUR/MWh, USD/kWh, c/kWh or p/kWh"
    return "one of " + ", ".join(list_unit_names(quantity))


def list_unit_names(quantity: str) -> list[str]:
    return [unit.name for unit in UNITS[quantity].values()]


@lru_cache(2**16)  # It holds the headers of a file that has the maximum number of points.
def _abbreviate_units(text: str) -> str:
    """Replace unit names with symbols, as `kilowatt-hours` with `kwh`."""
    for pattern, symbol in _SYMBOLS:
        text = pattern.sub(symbol, text)
    return text


@lru_cache(2**12)
def read_unit(text: str, quantity: str) -> Unit | None:
    """Return the unit of `quantity` that the whole of `text` spells, or None."""
    if quantity == "price":
        return _parse_price_unit(text)
    text = fold_text(_abbreviate_units(text).replace("º", "°")).strip("()[]")
    return _BY_SPELLING[quantity].get(_FILLER.sub("", text))


def find_header_unit(header: str, quantity: str) -> Unit | None:
    """Return the unit in the brackets or at the end of `header`, or None."""
    if quantity == "price":
        return _parse_price_unit(header)
    for text in reversed(BRACKETED.findall(header)):
        if unit := read_unit(text, quantity):
            return unit
    if degrees := re.search(r"[°º˚]\s*[CF]\b|[℃℉]", header, re.I):
        return read_unit(degrees[0], quantity)
    if quantity == "percent" and "%" in header:
        return PERCENT
    header = _abbreviate_units(header)
    in_prose = re.search(r"\bin ([^\s(),]{2,}(?: per \w+)*)", header)  # 'in kWh, delivered'
    if in_prose and (unit := read_unit(in_prose[1], quantity)):
        return unit
    parts = normalize_header(header).split()
    for first in range(max(len(parts) - 3, 0), len(parts)):
        tail, before = " ".join(parts[first:]), parts[first - 1] if first else ""
        is_name = len(tail) == 1 and not _BEFORE_A_LETTER.fullmatch(before)
        if not is_name and before != "per" and (unit := read_unit(tail, quantity)):
            return unit
    return None


def find_quantity(text: str) -> str | None:
    """Return the quantity that the unit `text` measures. Prices give None."""
    return next((quantity for quantity in _BY_SPELLING if read_unit(text, quantity)), None)


def is_unit(text: str) -> bool:
    """Whether a cell is some unit and nothing else."""
    if BRACKETED.fullmatch(text) or fold_text(text) in {
        "%",
        "%rh",
        "ppm",
        "pa",
        "hpa",
        "m/s",
        "mm",
    }:
        return True
    if text in _SIGNS or text in _CODES:
        return True
    is_price = bool(re.fullmatch(r"\S+ ?/ ?\w+", text) and _parse_price_unit(text))
    return is_price or find_quantity(text) is not None


def _parse_price_unit(text: str) -> Unit | None:
    text = _abbreviate_units(text).replace("GBp", "pence").replace("/", " per ")
    parts = [part for piece in re.split("([€£$¢])", text) for part in _split_price_words(piece)]
    unit_index = next((index for index, part in enumerate(parts) if part in _PER_KWH), None)
    if unit_index is None:
        return None
    before = [part for part in parts[:unit_index] if part != "per"]
    nearest = before[-1] if before else ""
    currencies = [_SIGNS.get(part, part.upper()) for part in parts[unit_index:] + before]
    currency = next((code for code in reversed(currencies) if code in {*_CODES, "$", "kr"}), None)
    minor = {part for part in parts if len(part) > 1 or part in (nearest, "¢")} & (_CENTS | _PENCE)
    is_priced = _NO_CURRENCY.fullmatch(nearest) and (nearest != "energy" or "per" in parts)
    if not (minor or currency or is_priced or parts[:unit_index] == ["per"]):
        return None
    if minor & _PENCE:
        currency = "GBP"
    name = f"{min(minor, default=currency or '')}/{'kWh' if parts[unit_index][0] == 'k' else 'MWh'}"
    scale = _PER_KWH[parts[unit_index]] / (100 if minor else 1)
    return Unit(name, scale, currency=currency or ("cents" if minor else None))


def _split_price_words(piece: str) -> list[str]:
    return [piece] if piece in {"€", "£", "$", "¢"} else normalize_header(piece).split()


def is_same_currency(stated: str, tariff_currency: str) -> bool:
    tariff_currency = _SIGNS.get(tariff_currency.lower(), tariff_currency.upper())
    if stated == "cents":
        return tariff_currency != "GBP"
    families = {"$": _DOLLARS, "kr": _CROWNS}
    equivalents = {tariff_currency, *families.get(tariff_currency, ())}
    return stated in equivalents or tariff_currency in families.get(stated, ())
