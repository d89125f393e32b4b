"""The unit table, for documents, imports, BACnet points and the dashboard.

A field's name ends in its unit, which determines its US name and how its values convert.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from building_models.arrays import Array

STANDARD_AIR_KG_M3 = 1.2
_FOOT_M = 0.3048
_CFM_M3_S = _FOOT_M**3 / 60
_BTU_KJ = 1.05505585262
_BTU_H_KW = _BTU_KJ / 3600
# Rounding more finely on the way in than on the way out gives users their own numbers back.
_SI_DECIMALS, _US_DECIMALS = 12, 4
_KEYED_BY_ID = ("zones", "air_handlers")


@dataclass(frozen=True)
class Unit:
    """SI value = (value - zero) * scale, where "SI" is the API's unit, such as degC or kW."""

    name: str
    scale: float = 1.0
    zero: float = 0.0
    per_interval: bool = False  # an energy, which the interval's length turns into a power
    currency: str | None = None

    @property
    def symbol(self) -> str:
        return self.name.removeprefix("deg")

    def scale_to_si[T: (float, Array)](self, value: T) -> T:
        """Convert a number or an array, without rounding."""
        return (value - self.zero) * self.scale

    def scale_from_si[T: (float, Array)](self, value: T) -> T:
        return self.zero + value / self.scale

    def to_si(self, value: Any) -> Any:
        """Convert and round the numbers of a JSON value: a number, a list or a series."""
        return _map_numbers(value, lambda us: round(self.scale_to_si(us), _SI_DECIMALS))

    def from_si(self, value: Any) -> Any:
        """The inverse of `to_si`."""
        if isinstance(value, list) and set(map(type, value)) == {float}:  # a plan has millions
            return self.scale_from_si(np.array(value)).round(_US_DECIMALS).tolist()
        return _map_numbers(value, lambda si: round(self.scale_from_si(si), _US_DECIMALS))


CELSIUS, FAHRENHEIT, KELVIN = Unit("degC"), Unit("degF", 1 / 1.8, 32), Unit("K", 1, 273.15)
FAHRENHEIT_DIFFERENCE = Unit("F", FAHRENHEIT.scale)
CFM = Unit("cfm", STANDARD_AIR_KG_M3 * _CFM_M3_S)
SQUARE_FEET = Unit("ft2", _FOOT_M**2)
MBH, THERMS = Unit("MBH", 1e3 * _BTU_H_KW), Unit("therms", 1e5 * _BTU_H_KW)
PERCENT, FRACTION, PPM = Unit("%"), Unit("fraction", 100), Unit("ppm")
PASCALS, INCHES_OF_WATER = Unit("Pa"), Unit("inwc", 249.089)
# Ventilation rates, whose SI units are L/s and L/s per m2.
_OUTDOOR_CFM = Unit("cfm", 1000 * _CFM_M3_S)
_OUTDOOR_CFM_FT2 = Unit("cfm/ft2", _OUTDOOR_CFM.scale / SQUARE_FEET.scale)

# The units of files and BACnet points by quantity, keyed by their normalized spellings.
UNITS = {
    "temperature": {
        "c celsius centigrade": CELSIUS,
        "f fahrenheit": FAHRENHEIT,
        "k kelvin": KELVIN,
        "01c tenthsc tenthsofc": Unit("0.1 degC", 0.1),
    },
    "flow": {
        "kgs kgsec": Unit("kg/s"),
        "kgh kghr": Unit("kg/h", 1 / 3600),
        "m3h m3hr cmh": Unit("m3/h", STANDARD_AIR_KG_M3 / 3600),
        "m3s": Unit("m3/s", STANDARD_AIR_KG_M3),
        "ls lps lsec": Unit("L/s", STANDARD_AIR_KG_M3 / 1000),
        "cfm scfm ft3min": CFM,
    },
    "power": {
        "w watt watts": Unit("W", 1e-3),
        "kw": Unit("kW"),
        "mw": Unit("MW", 1e3),
        "btuh btuhr": Unit("Btu/h", _BTU_H_KW),
        "kbtuh kbtuhr mbh": MBH,
        "wh whr": Unit("Wh", 1e-3, per_interval=True),
        "kwh kwhr": Unit("kWh", per_interval=True),
        "mwh mwhr": Unit("MWh", 1e3, per_interval=True),
    },
    "sun": {
        "wm2 wm-2 wattsm2 wattm2": Unit("W/m2"),
        "kwm2": Unit("kW/m2", 1e3),
        "btuhft2 btuhrft2": Unit("Btu/h/ft2", 1e3 * _BTU_H_KW / _FOOT_M**2),
        "whm2": Unit("Wh/m2", per_interval=True),
        "kwhm2": Unit("kWh/m2", 1e3, per_interval=True),
        "jm2": Unit("J/m2", 1 / 3600, per_interval=True),
        "mjm2": Unit("MJ/m2", 1e6 / 3600, per_interval=True),
    },
    "people": {"people persons person occupants count": Unit("people")},
    "percent": {
        "% %rh rh% %rf %hr %open pct percent percentrelativehumidity": PERCENT,
        "fraction 0-1": FRACTION,
    },
    "concentration": {"ppm ppmv partsmillion": PPM},
    "pressure": {
        "pa pascal pascals": PASCALS,
        "kpa kilopascals": Unit("kPa", 1e3),
        'inwc inwg inh2o inh20 iwc iwg wc wg "wc "wg "h2o ofwater inchesofwater inchesh2o '
        "incheswc inofwater h2o h20": INCHES_OF_WATER,
    },
    # A multi-state object numbers its states from 1.
    "state": {"1off2on": Unit("1 off 2 on", 1, 1), "1on2off": Unit("1 on 2 off", -1, 2)},
    "area": {"m2 sqm": Unit("m2"), "ft2 sqft sf": SQUARE_FEET},
}
# The dashboard's units by quantity: (symbol, decimals) in SI, then (symbol, decimals, unit) in US.
DISPLAY_UNITS: dict[str, tuple[tuple[str, int], tuple[str, int, Unit] | None]] = {
    "temp": (("°C", 1), ("°F", 1, FAHRENHEIT)),
    "tempDifference": (("K", 2), ("°F", 2, FAHRENHEIT_DIFFERENCE)),
    "discomfort": (("K·h", 1), ("°F·h", 1, FAHRENHEIT_DIFFERENCE)),
    "flow": (("kg/s", 2), ("cfm", 0, CFM)),
    "area": (("m²", 0), ("ft²", 0, SQUARE_FEET)),
    "power": (("kW", 1), None),
    "heat": (("kW", 1), ("MBH", 1, MBH)),
    "gas": (("kWh", 0), ("therms", 1, THERMS)),
    "perGas": (("per kWh", 3), ("per therm", 2, Unit("1/therm", 1 / THERMS.scale))),
    "perDegree": (("per K", 2), ("per °F", 2, Unit("1/F", 1.8))),
    "perDiscomfort": (("per K·h", 2), ("per °F·h", 2, Unit("1/F/h", 1.8))),
    "capacity": (("kJ/K", 0), ("Btu/°F", 0, Unit("Btu/F", 1.8 * _BTU_KJ))),
    "conductance": (("kW/K", 3), ("Btu/h·°F", 0, Unit("Btu/h/F", 1.8 * _BTU_H_KW))),
    "outdoorAir": (("L/s", 1), ("cfm", 1, _OUTDOOR_CFM)),
    "outdoorAirByArea": (("L/s·m²", 2), ("cfm/ft²", 2, _OUTDOOR_CFM_FT2)),
    "energy": (("kWh", 0), None),
    "sun": (("W/m²", 0), None),
    "people": (("people", 0), None),
    "percent": (("%", 0), None),
    "concentration": (("ppm", 0), None),
    "pressure": (("Pa", 0), ("in. w.c.", 2, INCHES_OF_WATER)),
    "flag": (("(1 is true)", 2), None),
}

# An SI ending, its US ending and that unit. Not every `_m2` is an area: `solar_w_m2` stays.
_ENDINGS = (
    ("_c", "_f", FAHRENHEIT),
    ("_kg_s", "_cfm", CFM),
    ("_pa", "_inwc", INCHES_OF_WATER),
    ("area_m2", "area_ft2", SQUARE_FEET),
    ("aperture_m2", "aperture_ft2", SQUARE_FEET),
    ("per_m2_l_s", "per_ft2_cfm", _OUTDOOR_CFM_FT2),
    ("_l_s", "_cfm", _OUTDOOR_CFM),
)


@lru_cache(maxsize=1024)
def get_us_field(name: str) -> tuple[str, Unit | None]:
    """Return an SI field's US name and unit, or (`name`, None) if both systems share it."""
    for si_ending, us_ending, unit in _ENDINGS:
        if name.endswith(si_ending):
            return name.removesuffix(si_ending) + us_ending, unit
    return name, None


def convert_to_us_units(document: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a JSON `document` with US field names and values. Ids are unchanged."""
    converted = {}
    for name, value in document.items():
        us_name, unit = get_us_field(name)
        if unit:
            converted[us_name] = unit.from_si(value)
        elif name in _KEYED_BY_ID and isinstance(value, dict):
            converted[name] = {part_id: _convert_nested(part) for part_id, part in value.items()}
        else:
            converted[name] = _convert_nested(value)
    return converted


def _convert_nested(value: Any) -> Any:
    if isinstance(value, dict):
        return convert_to_us_units(value)
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_convert_nested(item) for item in value]
    return value


def _map_numbers(value: Any, convert: Callable[[float], float]) -> Any:
    if isinstance(value, float):
        return convert(value)
    if isinstance(value, list | tuple):
        return [_map_numbers(item, convert) for item in value]
    if isinstance(value, dict):
        return {
            name: _map_numbers(member, convert) if name in ("value", "values") else member
            for name, member in value.items()
        }
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return convert(float(value)) if is_number and abs(value) <= sys.float_info.max else value
