"""The measurement document and the table of reading fields, which has one row per sensor type.

Rejecting a reading would lose every sensor in it, so any storable value is accepted here and the
estimator decides which are valid. Storage, imports, BACnet and calibration also use the table.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import Annotated, Any, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    ModelWrapValidatorHandler,
    StrictBool,
    create_model,
    model_validator,
)

from building_models.documents.base import (
    MAX_ZONES,
    Document,
    Id,
    Number,
    Time,
    validate_temp_range,
    validate_with_input_units,
)
from building_models.documents.forecasts import OUTDOOR_LIMITS_C
from building_models.times import Averaging
from building_models.units import FAHRENHEIT, KELVIN

Owner = Literal["zone", "air_handler", "building"]
Unit = Literal["degC", "kg/s", "kW", "W/m2", "people", "%", "ppm", "Pa", "true/false"]
Rating = Literal["max_flow_kg_s", "reheat_max_kw", "design_occupancy"]

# Where a document keeps each owner's fields. The building's own are at the top.
GROUPS: dict[Owner, str | None] = {"zone": "zones", "air_handler": "air_handlers", "building": None}
ROOM_RANGE_C = (-30.0, 55.0)
SETPOINT_WORDS = r"(set ?point|\b(sp|spt|stpt)\b)"
_OUTDOORS = r"\b(outdoor|outside|oa)\b"


@dataclass(frozen=True)
class ValidRange:
    """The range outside which a value is stored, but treated as missing.

    With a `rating`, the limits are multiples of that rating of each zone, and `headroom` is added
    to the upper one. A valid value is then clipped to `clip`.

    The other fields are the thresholds for stuck and spiking sensors, used by the estimator,
    reports and calibration. They are infinite for a value that a controller may hold constant or
    step.
    """

    low: float = -inf
    high: float = inf
    rating: Rating | None = None
    headroom: float = 0.0
    clip: tuple[float, float] | None = None
    stuck_after_h: float = inf  # A working sensor changes within this time.
    # The same while it is over `max_deviation` from what explains it: a setpoint or the forecast.
    unexplained_stuck_after_h: float = inf
    max_deviation: float = inf
    max_jump: float = inf  # the largest change between readings that needs no confirmation
    # A fit is stricter, since dropping good samples costs it little and raises no alert.
    fit_stuck_after_h: float = inf
    fit_coarse_stuck_after_h: float = inf  # for a sensor that never moves by less than:
    coarse_resolution: float = inf
    fit_spike: float = inf  # the largest distance from the median of five samples


@dataclass(frozen=True, kw_only=True)
class ReadingField:
    """One kind of sensor. Arrays hold true as 1 and false as 0."""

    name: str  # in SI; its ending gives the US twin (see units.py)
    owner: Owner
    unit: Unit
    averaging: Averaging
    valid_range: ValidRange
    label: str  # for charts and menus
    description: str  # for the API's reference
    header_pattern: str  # a regular expression for the lower-case headers that may hold it
    # Added to the first instance number of its owner's block; None gives it no point. A BMS is
    # bound to these, so never change one. Zones and air handlers have up to 19, and share them
    # with their setpoints, which count up from 0: a zone has only 6 left. The building has 10 to
    # 99.
    bacnet_offset: int | None
    charted: bool = True  # whether the history chart shows it

    @property
    def group(self) -> str | None:
        return GROUPS[self.owner]

    @property
    def is_flag(self) -> bool:
        return self.unit == "true/false"


# A thermostat can hold a coarse sensor at one value over a long weekend.
_AIR_TEMP = ValidRange(
    *ROOM_RANGE_C,
    stuck_after_h=48,
    unexplained_stuck_after_h=6,
    max_deviation=0.25,
    max_jump=12.0,
    fit_stuck_after_h=24,
    fit_coarse_stuck_after_h=96,
    coarse_resolution=0.25,
    fit_spike=6.0,
)
_NOT_NEGATIVE = (0.0, inf)  # A closed box often reads a little below zero.
_PERCENT = ValidRange(-5.0, 105.0, clip=(0.0, 100.0))
_DUCT_PRESSURE = ValidRange(-50.0, 2500.0, clip=_NOT_NEGATIVE)

# Each owner's rows are in the order of its CSV columns, so add new ones after the others.
_ROWS = (
    ReadingField(
        name="outdoor_temp_c",
        owner="building",
        unit="degC",
        averaging="instant",
        valid_range=replace(
            _AIR_TEMP,
            low=OUTDOOR_LIMITS_C[0],
            high=OUTDOOR_LIMITS_C[1],
            max_deviation=5.0,
            max_jump=15.0,
        ),
        label="Outdoor temperature",
        description="Outdoor air temperature at `time`.",
        header_pattern=r"^(?!.*dew).*(temp|dry ?bulb|\boat\b)",
        bacnet_offset=10,
    ),
    ReadingField(
        name="solar_w_m2",
        owner="building",
        unit="W/m2",
        averaging="mean",
        valid_range=ValidRange(-50.0, 2000.0, stuck_after_h=48),
        label="Sun",
        description="Mean since the last reading.",
        header_pattern="solar|radiation|irradiance|ghi",
        bacnet_offset=11,
    ),
    ReadingField(
        name="electric_kw",
        owner="building",
        unit="kW",
        averaging="mean",
        valid_range=ValidRange(),  # The building's size limits each meter; see power_limits.py.
        label="HVAC electric power",
        description="The HVAC's mean since the last reading.",
        header_pattern="elec|power",
        bacnet_offset=12,
    ),
    ReadingField(
        name="gas_kw",
        owner="building",
        unit="kW",
        averaging="mean",
        valid_range=ValidRange(),
        label="HVAC gas power",
        description="The HVAC's mean since the last reading.",
        header_pattern="gas",
        bacnet_offset=13,
    ),
    ReadingField(
        name="site_kw",
        owner="building",
        unit="kW",
        averaging="mean",
        valid_range=ValidRange(stuck_after_h=48),
        label="Whole-site power",
        description="The billing meter's mean; it sets the peak so far.",
        header_pattern="site|meter|power|demand",
        bacnet_offset=14,
    ),
    ReadingField(
        name="temp_c",
        owner="zone",
        unit="degC",
        averaging="instant",
        valid_range=_AIR_TEMP,
        label="Zone temperature",
        description="Air temperature at `time`.",
        header_pattern=rf"^(?!.*(disch|leaving|supply|\bda\b|{_OUTDOORS})).*temp",
        bacnet_offset=10,
    ),
    ReadingField(
        name="mass_temp_c",
        owner="zone",
        unit="degC",
        averaging="instant",
        valid_range=ValidRange(*ROOM_RANGE_C, stuck_after_h=96, max_jump=12.0),
        label="Zone slab temperature",
        description="The structure's temperature, if it is known.",
        header_pattern="mass|slab",
        bacnet_offset=None,
        charted=False,
    ),
    ReadingField(
        name="flow_kg_s",
        owner="zone",
        unit="kg/s",
        averaging="mean",
        valid_range=ValidRange(
            -0.1, 2.0, "max_flow_kg_s", clip=_NOT_NEGATIVE, fit_stuck_after_h=24
        ),
        label="Zone flow",
        description="Mean supply flow since the last reading.",
        header_pattern="flow",
        bacnet_offset=11,
    ),
    ReadingField(
        name="reheat_kw",
        owner="zone",
        unit="kW",
        averaging="mean",
        valid_range=ValidRange(-0.1, 2.0, "reheat_max_kw", clip=_NOT_NEGATIVE),
        label="Zone reheat",
        description="Mean reheat since the last reading.",
        header_pattern=r"^(?!.*(valve|\bvlv\b)).*heat",
        bacnet_offset=12,
    ),
    ReadingField(
        name="occupancy",
        owner="zone",
        unit="people",
        averaging="held",
        valid_range=ValidRange(0.0, 100.0, "design_occupancy", headroom=100.0),
        label="People in a zone",
        description="People at `time`.",
        header_pattern=r"occup(?!ied$)|people|persons",
        bacnet_offset=13,
    ),
    ReadingField(
        name="supply_temp_c",
        owner="air_handler",
        unit="degC",
        averaging="instant",
        valid_range=ValidRange(0.0, 60.0),
        label="Supply air temperature",
        description="Supply air temperature at `time`.",
        header_pattern=r"supply.*temp|\bsat\b",
        bacnet_offset=10,
        charted=False,
    ),
    ReadingField(
        name="reheat_percent",
        owner="zone",
        unit="%",
        averaging="mean",
        valid_range=_PERCENT,
        label="Zone reheat valve",
        description="The valve's position, or an electric coil's output, from 0 to 100.",
        header_pattern=r"valve|\bvlv\b|reheat|\b(rhv|hwv|htg o)\b",
        bacnet_offset=14,
    ),
    ReadingField(
        name="discharge_temp_c",
        owner="zone",
        unit="degC",
        averaging="instant",
        valid_range=ValidRange(0.0, 80.0),
        label="Zone discharge temperature",
        description="The air leaving the box, at `time`.",
        header_pattern=r"disch|leaving|\b(dat|da t|da temp)\b",
        bacnet_offset=15,
    ),
    ReadingField(
        name="damper_percent",
        owner="zone",
        unit="%",
        averaging="mean",
        valid_range=_PERCENT,
        label="Zone damper",
        description="The damper's position, from 0 to 100.",
        header_pattern=r"damper|\b(dmpr?|dpr)\b",
        bacnet_offset=16,
    ),
    ReadingField(
        name="occupied",
        owner="zone",
        unit="true/false",
        averaging="held",
        valid_range=ValidRange(0, 1),
        label="Zone occupied",
        description="From a motion sensor or the BMS's own mode; never zoneflow's `occupied`.",
        header_pattern=r"occup|motion|presence|\b(occ|pir)\b",
        bacnet_offset=17,
    ),
    ReadingField(
        name="heating_setpoint_c",
        owner="zone",
        unit="degC",
        averaging="held",
        valid_range=ValidRange(0, 40),
        label="Zone heating setpoint at the BMS",
        description="What the box is really heating to, whoever set it.",
        header_pattern=rf"^(?=.*(\bheat|\bhtg)).*{SETPOINT_WORDS}|\b(hsp|htgsp)\b",
        bacnet_offset=18,
    ),
    ReadingField(
        name="cooling_setpoint_c",
        owner="zone",
        unit="degC",
        averaging="held",
        valid_range=ValidRange(5, 50),
        label="Zone cooling setpoint at the BMS",
        description="What the box is really cooling to, whoever set it.",
        header_pattern=rf"^(?=.*(\bcool|\bclg)).*{SETPOINT_WORDS}|\b(csp|clgsp)\b",
        bacnet_offset=19,
    ),
    ReadingField(
        name="co2_ppm",
        owner="zone",
        unit="ppm",
        averaging="instant",
        valid_range=ValidRange(250, 10000, stuck_after_h=96),
        label="Zone CO2",
        description="CO2 concentration at `time`.",
        header_pattern=r"co2|carbon dioxide",
        bacnet_offset=9,
    ),
    ReadingField(
        name="humidity_percent",
        owner="zone",
        unit="%",
        averaging="instant",
        valid_range=ValidRange(1, 100, stuck_after_h=96),
        label="Zone humidity",
        description="Relative humidity at `time`.",
        header_pattern=rf"^(?!.*{_OUTDOORS}).*(humid|\b(rh|zn h)\b)",
        bacnet_offset=8,
    ),
    ReadingField(
        name="running",
        owner="air_handler",
        unit="true/false",
        averaging="held",
        valid_range=ValidRange(0, 1),
        label="Air handler running",
        description="Whether the supply fan is running at `time`.",
        header_pattern=r"fan|\brun|\bsf\b",
        bacnet_offset=11,
    ),
    ReadingField(
        name="outdoor_humidity_percent",
        owner="building",
        unit="%",
        averaging="instant",
        valid_range=ValidRange(1, 100, stuck_after_h=96),
        label="Outdoor humidity",
        description="Outdoor relative humidity at `time`.",
        header_pattern=r"^(?!.*\b(zone|zn|room|space|indoor)\b).*(humid|\b(rh|oa h|oah|oarh)\b)",
        bacnet_offset=15,
    ),
    ReadingField(
        name="flow_setpoint_kg_s",
        owner="zone",
        unit="kg/s",
        averaging="mean",
        valid_range=ValidRange(-0.1, 2.0, "max_flow_kg_s", clip=_NOT_NEGATIVE),
        label="Zone flow setpoint at the BMS",
        description="The airflow that the box is controlling to.",
        header_pattern=rf"^(?=.*flow).*{SETPOINT_WORDS}",
        bacnet_offset=7,
    ),
    ReadingField(
        name="active_setpoint_c",
        owner="zone",
        unit="degC",
        averaging="held",
        valid_range=ValidRange(0, 50),
        label="Zone active setpoint at the BMS",
        description="For a box that reports one setpoint: that of its present mode.",
        header_pattern=rf"^(?!.*(heat|htg|cool|clg|flow))(?=.*\b(eff|activ)).*{SETPOINT_WORDS}",
        bacnet_offset=None,
        charted=False,
    ),
    ReadingField(
        name="mixed_temp_c",
        owner="air_handler",
        unit="degC",
        averaging="instant",
        valid_range=ValidRange(-40.0, 60.0),
        label="Mixed air temperature",
        description="Outdoor and return air, before the coils, at `time`.",
        header_pattern=r"mixed|\b(mat|ma t|ma temp)\b",
        bacnet_offset=12,
    ),
    ReadingField(
        name="return_temp_c",
        owner="air_handler",
        unit="degC",
        averaging="instant",
        valid_range=ValidRange(0.0, 55.0),
        label="Return air temperature",
        description="Return air temperature at `time`.",
        header_pattern=r"return.*temp|\b(rat|ra t|ra temp)\b",
        bacnet_offset=13,
    ),
    ReadingField(
        name="supply_setpoint_c",
        owner="air_handler",
        unit="degC",
        averaging="held",
        valid_range=ValidRange(0.0, 60.0),
        label="Supply air setpoint at the BMS",
        description="What the air handler is controlling to, whoever set it.",
        header_pattern=rf"^(?!.*(press|static|flow))(?=.*(supply|disch|\b(sa|sat|dat?)\b)).*{SETPOINT_WORDS}",
        bacnet_offset=14,
    ),
    ReadingField(
        name="outdoor_damper_percent",
        owner="air_handler",
        unit="%",
        averaging="mean",
        valid_range=_PERCENT,
        label="Outdoor air damper",
        description="The damper's command, from 0 to 100.",
        header_pattern=rf"{_OUTDOORS}.*(damper|\b(dmpr?|dpr)\b)|\boad\b|econ",
        bacnet_offset=15,
    ),
    ReadingField(
        name="cooling_percent",
        owner="air_handler",
        unit="%",
        averaging="mean",
        valid_range=_PERCENT,
        label="Cooling coil",
        description="The valve's or the compressors' command, from 0 to 100.",
        header_pattern=r"cool|chilled|\b(clg|chwc?|ccv)\b",
        bacnet_offset=16,
    ),
    ReadingField(
        name="heating_percent",
        owner="air_handler",
        unit="%",
        averaging="mean",
        valid_range=_PERCENT,
        label="Heating coil",
        description="The valve's or the burner's command, from 0 to 100.",
        header_pattern=r"heat|hot water|\b(htg|hwc?|hcv)\b",
        bacnet_offset=17,
    ),
    ReadingField(
        name="fan_percent",
        owner="air_handler",
        unit="%",
        averaging="mean",
        valid_range=_PERCENT,
        label="Supply fan speed",
        description="The fan's speed command, from 0 to 100.",
        header_pattern=r"speed|\b(spd|vfd)\b",
        bacnet_offset=18,
    ),
    ReadingField(
        name="outdoor_air_kg_s",
        owner="air_handler",
        unit="kg/s",
        averaging="mean",
        valid_range=ValidRange(-1.0, 500.0, clip=_NOT_NEGATIVE),
        label="Outdoor airflow",
        description="Mean measured intake since the last reading.",
        header_pattern=rf"{_OUTDOORS}.*(flow|cfm)|intake",
        bacnet_offset=19,
    ),
    ReadingField(
        name="duct_pressure_pa",
        owner="air_handler",
        unit="Pa",
        averaging="instant",
        valid_range=_DUCT_PRESSURE,
        label="Duct static pressure",
        description="Supply duct static pressure at `time`.",
        header_pattern=r"press|static",
        bacnet_offset=9,
    ),
    ReadingField(
        name="duct_pressure_setpoint_pa",
        owner="air_handler",
        unit="Pa",
        averaging="held",
        valid_range=_DUCT_PRESSURE,
        label="Duct pressure setpoint at the BMS",
        description="What the fan is controlling to, whoever set it.",
        header_pattern=rf"^(?=.*(press|static)).*{SETPOINT_WORDS}",
        bacnet_offset=8,
    ),
)

READING_FIELDS: dict[str, ReadingField] = {row.name: row for row in _ROWS}


def get_reading_fields(owner: Owner) -> dict[str, ReadingField]:
    """Return the reading fields of `owner`, by name."""
    return {name: row for name, row in READING_FIELDS.items() if row.owner == owner}


SensorValue = Annotated[Number, Field(ge=-1e12, le=1e12)] | None
_POSSIBLE_ROOM_C = (-50.0, 60.0)
# Plausible ranges after converting from another unit. One sensor is weaker evidence than several.
_LIKELY_ROOM_C, _LIKELY_ROOMS_C = (15.0, 28.0), (0.0, 45.0)


def _create_sensor_model(owner: Owner, **leading_fields: Any) -> Any:
    """Create a base class with `leading_fields`, followed by the reading fields of `owner`."""
    sensors: dict[str, Any] = {
        name: (
            StrictBool | None if row.is_flag else SensorValue,
            Field(None, description=row.description),
        )
        for name, row in get_reading_fields(owner).items()
    }
    return create_model(f"_{owner}_sensors", __base__=Document, **leading_fields, **sensors)


_ZoneSensors = _create_sensor_model("zone")
_AirHandlerSensors = _create_sensor_model("air_handler")
_BuildingSensors = _create_sensor_model(
    "building", time=(Time, Field(description="With no offset, it is in the building's time zone."))
)


class ZoneMeasurement(_ZoneSensors, Document):  # type: ignore[misc, valid-type]
    """One zone's sensors."""


class HandlerMeasurement(_AirHandlerSensors, Document):  # type: ignore[misc, valid-type]
    """One air handler's sensors."""


EXAMPLE: dict[str, Any] = {
    "time": "2026-07-01T08:00-05:00",
    "outdoor_temp_c": 24.1,
    "electric_kw": 4.2,
    "zones": {"east": {"temp_c": 23.4, "flow_kg_s": 0.31, "reheat_kw": 0, "occupancy": 4}},
    "air_handlers": {"ahu-1": {"supply_temp_c": 13.2}},
}


class Measurement(_BuildingSensors, Document):  # type: ignore[misc, valid-type]
    """What the sensors showed at one time. All but `time` is optional; null is missing."""

    model_config = ConfigDict(json_schema_extra={"examples": [EXAMPLE]})

    zones: dict[Id, ZoneMeasurement] = Field(default_factory=dict, max_length=MAX_ZONES)
    air_handlers: dict[Id, HandlerMeasurement] = Field(default_factory=dict, max_length=MAX_ZONES)

    @model_validator(mode="after")
    def _reject_wrong_unit(self) -> Self:
        """Reject impossible temperatures if another unit explains most; else sensors failed."""
        low_c, high_c = _POSSIBLE_ROOM_C
        temps = {name: zone.temp_c for name, zone in self.zones.items() if zone.temp_c is not None}
        if any(low_c <= temp_c <= high_c for temp_c in temps.values()):
            return self
        min_c, max_c = _LIKELY_ROOMS_C if len(temps) > 1 else _LIKELY_ROOM_C
        explained = [
            (name, temp)
            for name, temp in temps.items()
            if any(min_c <= unit.scale_to_si(temp) <= max_c for unit in (FAHRENHEIT, KELVIN))
        ]
        if 2 * len(explained) > len(temps):
            name, temp = explained[0]
            validate_temp_range(temp, low_c, high_c, ("zones", name, "temp_c"))
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _validate_with_input_units(
        cls, data: Any, validate: ModelWrapValidatorHandler[Self]
    ) -> Self:
        return validate_with_input_units(data, validate)
