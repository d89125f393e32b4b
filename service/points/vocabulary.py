"""Expands HVAC abbreviations, and maps a point's words and units to a field.

Every word must match a rule, so a name with an extra word, such as `alarm`, has no field.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from building_models.documents.measurement import READING_FIELDS, Owner, Unit

UNKNOWN = "?"
SECOND = "second"  # a number other than 1, as in VLV2
OTHER = "other"  # an HVAC word that no useful point has
AUXILIARY = "twin"  # marks a point that is about a sensor, such as its alarm or its priority

# The key is the plain words, and the value is their spellings.
_SPELLINGS = {
    "": "air a sensor sens snsr sen sns value val present presentvalue pv cur current reading "
    "measured meas point points pt pts application io input inputs ai av bi bv msv mv mi analog "
    "binary multi variable variables values nvo level lvl concentration conc relative rel bulb "
    "trend log box vav terminal unit primary pri prim the of for deg degrees hardware",
    "zone": "zone zn zne room rm space spc spce indoor inside thermostat tstat stat zon lstat",
    "temp": "temp temperature tmp tem te t drybulb dry db degf degc fahrenheit celsius",
    "zone temp": "zt znt zat rt rmt ztmp ztemp rtmp rtemp",
    "discharge": "discharge disch dischg dschg dschrg dis dsch da leaving lvg la outlet",
    "discharge temp": "dat lat",
    "supply": "supply sup supp supl suppl sply spl sa su",
    "supply temp": "sat",
    "outdoor": "outdoor outdoors outside oa osa od external exterior weather outair outsd",
    "outdoor temp": "oat osat",
    "outdoor humidity": "oah oarh",
    "mixed": "mixed mix ma",
    "mixed temp": "mat",
    "mixed damper": "mad",
    "return": "return ret rtn ra",
    "return temp": "rat",
    "economizer": "economizer econ",
    "outdoor damper": "oad",
    "outdoor flow": "oaf",
    "pressure": "pressure press pres",
    "static": "static",
    "supply pressure": "sdsp dsp ssp dap sap",
    "speed": "speed spd",
    "vfd": "vfd vsd",
    "chilled": "chilled chw",
    "chilled valve": "ccv chwv",
    "chilled coil": "cc",
    "preheat": "preheat ph",
    "preheat valve": "phv",
    "heat coil": "hc",
    "flow": "flow airflow flo flw fl volume vol vdot cfm lps af",
    "supply flow": "saf",
    "discharge flow": "daf",
    "rate": "rate",
    "damper": "damper dmpr dmp dpr damp dampr",
    "valve": "valve vlv",
    "heat": "heat heating htg ht heater htr",
    "reheat": "reheat rht reht rhc hw hhw hotwater rad radiator baseboard convector",
    "reheat valve": "rhv hwv hcv hv",
    "hot": "hot",
    "water": "water wtr",
    "coil": "coil",
    "duct": "duct",
    "cool": "cool cooling clg cl",
    "setpoint": "setpoint setpoints sp spt stpt setpt stp set setp",
    "heat setpoint": "hsp",
    "cool setpoint": "csp",
    "effective": "effective effect eff actual act active actv ctl working",
    "control": "control ctrl",
    "local": "local perimeter",
    "min": "min minimum mn",
    "occupied": "occupied occ occup day",
    "occupancy": "occupancy",
    "motion": "motion pir presence psc det detect detector detected",
    "people": "people persons occupants occupant headcount",
    "count": "count cnt",
    "co2": "co2 carbon dioxide ppm",
    "humidity": "humidity humid hum hmd h",
    "position": "position pos posn psn feedback fb fbk fdbk",
    "command": "command commanded cmd comd signal sig",
    "output": "output out o ao capacity modulation",
    "percent": "percent pct percentage %",
    "status": "status sts st s state proof indicator",
    "mode": "mode",
    "fan": "fan",
    "supply fan": "sf sfan",
    "supply fan status": "sfs",
    "run": "run running",
    "power": "power pwr kw",
    "electric": "electric elec electrical electricity",
    "site": "site building bldg main whole utility",
    "total": "total tot",
    "meter": "meter mtr",
    "hvac": "hvac",
    "gas": "gas",
    "solar": "solar irradiance ghi",
    "radiation": "radiation horizontal",
    "global": "global",
    "slab": "slab",
    # These have two meanings, which the other words decide between.
    "rh": "rh",
    "f": "f",
    "c": "c",
    "q": "q",
    "v": "v",
    "d": "d",
    "demand": "demand dmd",
    "open": "open",
    AUXILIARY: "alarm alarms alm alrm fault flt fail failure priority prio override ovrd ovr ovrde "
    "limit lim lmt max maximum offset ofs bias adjust adj deviation dev error err reliability "
    "calibration cal default deadband",
    OTHER: "unoccupied unocc unoc uno standby stby stdby night ngt nite setback setup high hi low "
    "lo exhaust exh ea relief entering ent inlet eat rf "
    "raf chws chwr cw hws hwr steam dp vp velocity vel "
    "diff differential delta enable enabled en ena disable request requests req reset loop "
    "loopout pid gain factor coeff area time timer delay hours runtime schedule sched stage stg "
    "dew dewpoint wet wb enthalpy bypass filter smoke freeze "
    "lockout manual man dial slider aux auxiliary average avg mean design warmup common load "
    "energy kwh nvi nci di do bo start stop ss close closed switch button btn test ratio "
    "object band in",
}
# A name with one of these and no field is not overruled by its description.
EXCLUDING_WORDS = frozenset(
    f"{AUXILIARY} {OTHER} mixed return economizer pressure static speed vfd chilled preheat".split()
)
_WORDS = {
    spelling: tuple(plain.split())
    for plain, spellings in _SPELLINGS.items()
    for spelling in spellings.split()
}
_LAST_LETTERS = "thfos"  # The only single letters that end a run of abbreviations, as in ZNT.
_MAX_RUN_LENGTH = 32
# In a run, these would find abbreviations in ordinary words, such as EA and ST in East.
_STANDALONE_ONLY = (
    "ea la te ma en lo hi di do bo of mi ai av bi ao od ph ss su in the for man sen tem dis det "
    "cc hc mad dap sap dsp ssp"
)
_IN_RUNS = _WORDS.keys() - _STANDALONE_ONLY.split()
_PREFIXES = {word[:end] for word in _IN_RUNS for end in range(1, len(word) + 1)}

Kind = Literal["box", "room", "air_handler", "plant", "place", "unknown"]
_KINDS: dict[Kind, str] = {
    "box": "vav vavs vavr vavrh rvav vma tu atu vtu fpb fpv fpvav fptu fptb fpu pfp sfp piu cav "
    "vvt vrh tec box fcu",
    "room": "room rm zone zn space",
    "air_handler": "ahu ah rtu acu ac mau mua doas airhandler handler oau",
    "plant": "chiller ch chlr boiler blr pump pmp hwp chwp cwp chp ct tower ef exf hx crac crah "
    "uh cuh erv hrv ups dhw generator freezer fridge hood tank inverter",
    "place": "floor flr fl level lvl bldg building wing nae nce sne jace trunk mstp network net "
    "bus port server site",
}
_KIND_BY_WORD = {word: kind for kind, words in _KINDS.items() for word in words.split()}

_QUANTITIES = {
    "temp": r"(deg(rees?)?)?(f|c|k|fahrenheit|celsius|kelvin)|deg(rees?)?",
    "flow": r"s?cfm|ft3min|cubic(feet|meters|metres)per.*|m3(s|h|hr)|cmh|l(s|ps|sec)|kg(s|h)|"
    r"(liters|litres|kilograms)per(second|hour)",
    "humidity": r"%rh|rh%?|percentrelativehumidity",
    "percent": r"%(open)?|pct|percent(open)?",
    "co2": r"ppm|partspermillion",
    "power": r"[km]?w|(kilo|mega)?watts?|k?btus?(per)?h(r|our)?|mbh",
    "solar": r"wm2|wattspersquaremeter",
    "pressure": r"(in(ches)?|i)?(of)?(h2o|wc|wg|water).*|k?pa|(kilo)?pascals",
    OTHER: r"delta.*|δ.*|psi.*|gpm|.*gallons.*|"
    r"[km]?wh|.*watthours|hz|hertz|rpm|fpm|feetper.*|a|amps?|amperes|v|volts?|s|sec|seconds|min|"
    r"minutes|h|hrs?|hours|sqft|ft2|m2|square.*",
}


@lru_cache(65536)
def expand_word(word: str) -> tuple[str, ...]:
    """Expand a lower-case `word`: 'effclg' becomes ('effective', 'cool')."""
    if word in _WORDS:
        return _WORDS[word]
    if len(word) > _MAX_RUN_LENGTH:
        return (UNKNOWN,)
    # The fewest abbreviations that spell the word, by where they end.
    runs: dict[int, tuple[str, ...]] = {0: ()}
    for start in range(len(word)):
        if start not in runs:
            if start > max(runs):
                break
            continue
        min_length = 1 if start == len(word) - 1 and word[start] in _LAST_LETTERS else 2
        for end in range(start + min_length, len(word) + 1):
            piece = word[start:end]
            if piece not in _PREFIXES:
                break
            if piece in _IN_RUNS and (end not in runs or len(runs[start]) + 1 < len(runs[end])):
                runs[end] = (*runs[start], piece)
    if len(word) not in runs:
        return (UNKNOWN,)
    return tuple(plain for piece in runs[len(word)] for plain in _WORDS[piece])


@lru_cache(65536)
def is_point_word(word: str) -> bool:
    return UNKNOWN not in expand_word(word)


@lru_cache(65536)
def classify_word(word: str) -> Kind:
    """Return the kind of equipment that `word` names. It may have a building code as a prefix."""
    if word.startswith("rm") and len(word) <= 4 and not is_point_word(word):
        return "room"  # A wing's letters may follow it, as in RMB012.
    return _KIND_BY_WORD.get(word) or (
        _KIND_BY_WORD[word[-3:]] if word[-3:] in ("vav", "ahu") else "unknown"
    )


@lru_cache(1024)
def classify_units(units: str) -> str | None:
    """Return the quantity that `units` measure, or None if they are not recognized."""
    normalized = re.sub(
        r"[^\w%]|_", "", units[:60].lower().translate(str.maketrans("²³₂º", "232 "))
    )
    return next(
        (name for name, pattern in _QUANTITIES.items() if re.fullmatch(pattern, normalized)), None
    )


OWNERS: dict[str, Owner] = {name: row.owner for name, row in READING_FIELDS.items()} | {
    "min_flow_kg_s": "zone",
    "run": "air_handler",
}
_QUANTITIES_BY_UNIT: dict[Unit, tuple[str, ...]] = {
    "degC": ("temp",),
    "kg/s": ("flow",),
    "kW": ("power",),
    "W/m2": ("solar",),
    "%": ("percent",),
    "ppm": ("co2",),
    "Pa": ("pressure",),
    "people": (),
    "true/false": (),
}
_ACTUATOR_WORDS = "position command output percent status effective control"
_REHEAT = f"zone heat reheat valve coil duct electric {_ACTUATOR_WORDS}"
_AIR = "zone supply discharge"
# An air handler's fields are commands, so a command is preferred to a position.
_COMMAND = "command output percent effective control"
_POSITION = f"{_COMMAND} position status"
_COOLING_COIL, _HEATING_COIL = "cool chilled water coil valve", "heat preheat reheat coil valve"
_DUCT = "supply discharge duct pressure static effective"

# A field, the words that it needs, and those that it may also have. A bar parts alternatives.
# Where a box has several points for one field, that of the earliest row is preferred.
_RULE_ROWS = (
    ("temp_c", "zone temp", ""),
    ("temp_c", "zone temp", "effective"),
    ("temp_c", "temp", "effective"),
    ("temp_c", "zone temp", "local"),
    ("temp_c", "zone temp", "local second"),
    ("mass_temp_c", "slab temp", "zone"),
    ("discharge_temp_c", "discharge temp", "zone effective duct reheat coil"),
    ("discharge_temp_c", "supply temp", "zone effective duct"),
    ("flow_kg_s", "flow", f"{_AIR} effective rate"),
    ("flow_setpoint_kg_s", "flow setpoint effective", f"{_AIR} rate"),
    ("flow_setpoint_kg_s", "flow setpoint", f"{_AIR} rate control"),
    ("min_flow_kg_s", "min flow effective", f"{_AIR} setpoint cool"),
    ("min_flow_kg_s", "min flow", f"{_AIR} setpoint occupied"),
    ("min_flow_kg_s", "min flow cool", f"{_AIR} setpoint occupied"),
    ("damper_percent", "damper position", f"{_AIR} percent status effective"),
    ("damper_percent", "damper", f"{_AIR} {_ACTUATOR_WORDS}"),
    ("reheat_percent", "heat|reheat position", _REHEAT.replace("command", "")),
    ("reheat_percent", "valve position", "zone percent status effective"),
    ("reheat_percent", "heat|reheat valve", _REHEAT),
    ("reheat_percent", "reheat output|percent|command", _REHEAT),
    ("reheat_percent", "valve", _REHEAT.replace("status", "")),
    ("reheat_percent", "heat output|percent", _REHEAT),
    ("reheat_kw", "heat|reheat power", "zone coil electric output"),
    ("heating_setpoint_c", "heat setpoint effective", "zone temp"),
    ("heating_setpoint_c", "heat setpoint", "zone temp control"),
    ("heating_setpoint_c", "heat setpoint occupied", "zone temp effective"),
    ("cooling_setpoint_c", "cool setpoint effective", "zone temp"),
    ("cooling_setpoint_c", "cool setpoint", "zone temp control"),
    ("cooling_setpoint_c", "cool setpoint occupied", "zone temp effective"),
    ("active_setpoint_c", "setpoint effective", "zone temp"),
    ("occupancy", "people", "zone count"),
    ("occupancy", "occupancy|occupied count", "zone"),
    ("occupied", "occupied|occupancy effective|status", "zone mode effective status"),
    ("occupied", "occupied|occupancy|motion", "zone mode status occupied occupancy"),
    ("occupied", "occupied|occupancy command", "zone mode"),
    ("co2_ppm", "co2", "zone effective"),
    ("co2_ppm", "co2", "zone local second"),
    ("humidity_percent", "humidity", "zone effective percent"),
    ("humidity_percent", "humidity", "zone percent local second"),
    ("supply_temp_c", "supply|discharge temp", "effective duct"),
    ("running", "supply|discharge fan status|run", "status run"),
    ("running", "fan status|run", "supply status run vfd"),
    ("running", "run", "status"),
    ("mixed_temp_c", "mixed temp", "effective"),
    ("return_temp_c", "return temp", "effective duct"),
    ("supply_setpoint_c", "supply|discharge temp setpoint effective", ""),
    ("supply_setpoint_c", "supply|discharge temp setpoint", "control"),
    ("supply_setpoint_c", "supply|discharge temp setpoint cool", "effective"),
    ("outdoor_damper_percent", "outdoor damper", _COMMAND),
    ("outdoor_damper_percent", "outdoor damper", _POSITION),
    ("outdoor_damper_percent", "outdoor output", ""),
    ("outdoor_damper_percent", "economizer|mixed damper", _POSITION),
    ("outdoor_damper_percent", "economizer output|percent|position", _POSITION),
    ("cooling_percent", "cool|chilled valve|output|percent", f"{_COOLING_COIL} {_COMMAND}"),
    ("cooling_percent", "cool|chilled valve|position", f"{_COOLING_COIL} {_POSITION}"),
    ("heating_percent", "heat|preheat|reheat valve|output|percent", f"{_HEATING_COIL} {_COMMAND}"),
    ("heating_percent", "heat|preheat|reheat valve|position", f"{_HEATING_COIL} {_POSITION}"),
    ("fan_percent", "fan speed|output|percent", f"supply discharge vfd {_COMMAND}"),
    ("fan_percent", "fan|vfd speed", f"supply discharge {_POSITION}"),
    ("outdoor_air_kg_s", "outdoor flow", "effective rate total"),
    ("duct_pressure_pa", "supply|discharge|duct pressure|static", _DUCT),
    ("duct_pressure_pa", "static pressure", "effective"),
    (
        "duct_pressure_setpoint_pa",
        "supply|discharge|duct pressure|static setpoint effective",
        _DUCT,
    ),
    ("duct_pressure_setpoint_pa", "supply|discharge|duct pressure|static setpoint", _DUCT),
    ("duct_pressure_setpoint_pa", "static pressure setpoint", "effective"),
    ("outdoor_temp_c", "outdoor temp", "site global effective"),
    ("outdoor_humidity_percent", "outdoor humidity", "site global effective percent"),
    ("solar_w_m2", "solar radiation", "outdoor site global"),
    ("site_kw", "site power", "electric meter total effective"),
    ("electric_kw", "hvac power", "electric meter total"),
    ("gas_kw", "hvac gas power", "meter total"),
)


@dataclass(frozen=True)
class Meaning:
    field: str
    rank: int  # Among a box's points for one field, the lowest is preferred.
    units_agree: bool


@dataclass(frozen=True)
class _Rule:
    field: str
    needs: tuple[frozenset[str], ...]
    allows: frozenset[str]
    quantities: tuple[str, ...]


def _build_rule(field: str, needs: str, optional: str) -> _Rule:
    groups = tuple(frozenset(group.split("|")) for group in needs.split())
    quantities = _QUANTITIES_BY_UNIT[READING_FIELDS[field.removeprefix("min_")].unit]
    if "humidity" in field:
        quantities += ("humidity",)
    return _Rule(field, groups, frozenset(optional.split()).union(*groups), quantities)


_RULES = tuple(_build_rule(*row) for row in _RULE_ROWS)


@lru_cache(16384)
def find_meaning(words: frozenset[str], quantity: str | None, owner: Owner) -> Meaning | None:
    """`quantity` is what the point's units measure, and `owner` is what the point belongs to."""
    resolved = _disambiguate_words(words, quantity)
    # The units may stand for a word, as in 'Discharge Air' in cfm. 'DA-SP' in Pa stays ambiguous,
    # since SP is also a static pressure.
    uses_units = resolved and quantity and not (quantity == "pressure" and "setpoint" in resolved)
    for candidate in (resolved, resolved | {quantity or ""}) if uses_units else (resolved,):
        for rank, rule in enumerate(_RULES):
            if (
                candidate <= rule.allows
                and OWNERS[rule.field] == owner
                and all(candidate & group for group in rule.needs)
                and quantity in (None, *rule.quantities)
            ):
                return Meaning(rule.field, rank, quantity is not None)
    return None


def _disambiguate_words(raw_words: frozenset[str], quantity: str | None) -> frozenset[str]:
    """Return `raw_words` with ambiguous words resolved from the others and from `quantity`."""
    words = set(raw_words)

    def replace_words(old: set[str], *new: str) -> None:
        if old <= words:
            words.difference_update(old)
            words.update(new)

    is_temp = "temp" in words or quantity == "temp"
    replace_words({"f"}, "temp" if is_temp else "flow")
    replace_words({"c"}, "temp" if is_temp else "command")
    replace_words({"hot", "water"}, "reheat")
    replace_words({"heat", "water", "valve"}, "reheat", "valve")
    replace_words({"open", "percent"}, "position")
    # A box's heating demand is a control loop's output, unless it is in kW.
    if quantity == "power" or "site" in words:
        replace_words({"demand"}, "power")
    replace_words({"v", "flow"}, "flow")
    replace_words({"q", "flow"}, "flow")
    if words & {"heat", "reheat", "rh"}:
        replace_words({"v"}, "valve")
    if quantity == "percent":
        replace_words({"open"}, "position")
        replace_words({"d"}, "damper")
    if quantity == "co2":
        replace_words({"q"}, "co2")
    if words & {"valve", "coil", "position", "command", "output"}:
        replace_words({"rh"}, "reheat")
    elif words & {"zone", "outdoor", "humidity"} or quantity == "humidity":
        replace_words({"rh"}, "humidity")
    if quantity == "temp" and words & {"heat", "cool"} and words & {"effective", "occupied"}:
        words.add("setpoint")
    if quantity == "solar":
        replace_words({"solar"}, "solar", "radiation")
    return frozenset(words)
