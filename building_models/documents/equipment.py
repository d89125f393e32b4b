"""The physical parts of a building document: air handlers, zones and walls."""

from typing import Annotated, Literal, NoReturn, Self

from pydantic import Field, model_validator

from building_models.documents import defaults
from building_models.documents.base import (
    Document,
    Id,
    Number,
    Text,
    make_temp_validator,
    reject_field,
)
from building_models.documents.operation import Comfort, Safety, Schedule, Ventilation
from building_models.units import CFM, FAHRENHEIT

Fuel = Literal["electric", "gas"]
SupplyTemp = Annotated[Number, make_temp_validator(2, 40)]
OutdoorLimit = Annotated[Number, make_temp_validator(-30, 45)]
OutdoorAirflow = Annotated[Number, Field(ge=0, le=1e5)]
# The lower limit rejects a value in inches of water, kPa or mbar.
DuctPressure = Annotated[Number, Field(ge=20, le=2500)]
EstimableField = Literal[
    "air_handler", "area_m2", "max_flow_kg_s", "min_flow_kg_s", "reheat_max_kw", "reheat"
]
_ESTIMATED = "The fields that were estimated from trend logs. It changes no plan."


def _reject_above_max_flow(field: str, max_flow_kg_s: float) -> NoReturn:
    reject_field(
        (field,),
        remedy=f"Keep it at most max_flow_kg_s, {max_flow_kg_s:g} kg/s.",
        code="above_max_flow",
        params={"max_flow_kg_s": max_flow_kg_s},
        us_remedy=f"Keep it at most max_flow_kg_s, {CFM.from_si(max_flow_kg_s):g} cfm.",
        mentions="max_flow_kg_s",
    )


class AirHandler(Document):
    """A fan and cooling coil that supply a group of zones."""

    id: Id
    name: Text | None = None
    max_flow_kg_s: Number = Field(ge=1e-3, le=1e5, description="Maximum total supply airflow.")
    min_flow_kg_s: Number = Field(0, ge=0, description="The least airflow of the running fan.")
    supply_temp_c: SupplyTemp | None = Field(
        None, description="Design supply temperature. Default: the range's low end, or 13."
    )
    supply_temp_range_c: tuple[SupplyTemp, SupplyTemp] | None = Field(
        None, description="Lets the plan choose the supply temperature. Left out, it is fixed."
    )
    humidity_lockout_above_c: OutdoorLimit = Field(
        21, description="Above this outdoors, supply air stays at its coldest unless air is dry."
    )
    dry_dew_point_c: OutdoorLimit = Field(
        12, description="A forecast dew point at or below this lifts the humidity lockout."
    )
    return_air_fraction: Number | None = Field(
        None, ge=0, le=1, description="Share of supply air that is recirculated. Default 0.8."
    )
    min_outdoor_air_kg_s: Number | None = Field(
        None, gt=0, le=1e5, description="A fixed outdoor air flow, in place of the fraction."
    )
    outdoor_air_range_kg_s: tuple[OutdoorAirflow, OutdoorAirflow] | None = Field(
        None, description="The BMS accepts a minimum outdoor airflow setpoint in this range."
    )
    duct_pressure_range_pa: tuple[DuctPressure, DuctPressure] | None = Field(
        None, description="The BMS accepts a duct static pressure setpoint in this range."
    )
    economizer_below_c: OutdoorLimit | None = Field(
        18, description="Outdoor air cools for free below this. Null: no economizer."
    )
    cooling_cop: Number = Field(3.2, ge=0.3, le=30, description="Cooling per unit of electricity.")
    cooling_cop_drop_per_k: Number = Field(
        0, ge=0, le=1, description="COP lost for each kelvin outdoors above 30 C, or gained below."
    )
    fan_kw_at_max_flow: Number | None = Field(
        None, ge=0, le=1e6, description="Default: 1.2 kW for each kg/s of maximum airflow."
    )
    preheat: Fuel | None = Field(None, description="The preheat coil's fuel. Left out: no coil.")
    estimated: tuple[Literal["max_flow_kg_s"], ...] = Field((), description=_ESTIMATED)

    @property
    def supply_limits_c(self) -> tuple[float, float]:
        """The coldest and warmest supply air, which are equal where it is fixed."""
        fixed_c = defaults.SUPPLY_TEMP_C if self.supply_temp_c is None else self.supply_temp_c
        return self.supply_temp_range_c or (fixed_c, fixed_c)

    @model_validator(mode="after")
    def _check_field_consistency(self) -> Self:
        if self.supply_temp_range_c:
            low, high = self.supply_temp_range_c
            if low > high:
                reject_field(("supply_temp_range_c",), remedy="Give the lower temperature first.")
            if self.supply_temp_c is not None and not low <= self.supply_temp_c <= high:
                low_f, high_f = FAHRENHEIT.from_si((low, high))
                reject_field(
                    ("supply_temp_c",),
                    remedy=f"Keep it within the range, {low:g} to {high:g} C.",
                    code="temp_out_of_range",
                    params={"low_c": low, "high_c": high},
                    us_remedy=f"Keep it within the range, {low_f:g} to {high_f:g} F.",
                )
        if self.min_flow_kg_s > self.max_flow_kg_s:
            _reject_above_max_flow("min_flow_kg_s", self.max_flow_kg_s)
        if self.min_outdoor_air_kg_s is not None:
            if self.return_air_fraction is not None:
                reject_field(
                    ("min_outdoor_air_kg_s",), remedy="Give this or return_air_fraction, not both."
                )
            if self.min_outdoor_air_kg_s > self.max_flow_kg_s:
                _reject_above_max_flow("min_outdoor_air_kg_s", self.max_flow_kg_s)
        return self

    @model_validator(mode="after")
    def _check_setpoint_ranges(self) -> Self:
        for field in ("outdoor_air_range_kg_s", "duct_pressure_range_pa"):
            if (ends := getattr(self, field)) and ends[0] > ends[1]:
                reject_field((field,), remedy="Give the lower limit first.")
        if self.outdoor_air_range_kg_s:
            field, high_kg_s = "outdoor_air_range_kg_s", self.outdoor_air_range_kg_s[1]
            if self.return_air_fraction is not None:
                reject_field((field,), remedy="Give this or return_air_fraction, not both.")
            if high_kg_s == 0:
                reject_field((field,), "The upper limit must be above 0.")
            if high_kg_s > self.max_flow_kg_s:
                _reject_above_max_flow(field, self.max_flow_kg_s)
        return self


class Thermal(Document):
    """A zone's heat balance. What is left out comes from the floor area."""

    air_capacity_kj_k: Number | None = Field(
        None, ge=0.01, le=1e9, description="Air and furnishings. Default 4 kJ/K a m2."
    )
    mass_capacity_kj_k: Number | None = Field(
        None, ge=0, le=1e10, description="Structure; 0 for one state. Default 250 kJ/K a m2."
    )
    outdoor_conductance_kw_k: Number | None = Field(
        None, ge=0, le=1e4, description="Envelope and infiltration. Default 0.8 W/K a m2."
    )
    mass_conductance_kw_k: Number | None = Field(
        None, ge=0, le=1e5, description="From air to structure. Default 6 W/K a m2."
    )
    solar_aperture_m2: Number | None = Field(
        None, ge=0, le=1e6, description="Heat gained per unit of sun. Default 2% of the area."
    )
    solar_mass_fraction: Number | None = Field(
        None, ge=0, le=1, description="Share of the sun that lands on the structure. Default 0."
    )
    base_gain_kw: Number | None = Field(
        None, ge=0, le=1e5, description="Heat given off at all hours. Default 4 W a m2."
    )
    gain_per_person_kw: Number | None = Field(
        None, ge=0, le=10, description="With their lights and equipment. Default 0.2."
    )


class Zone(Document):
    """A space with its own terminal box and thermostat."""

    id: Id
    name: Text | None = None
    air_handler: Id = Field(description="The id of the air handler that supplies it.")
    area_m2: Number = Field(ge=0.1, le=1e6, description="Floor area.")
    max_flow_kg_s: Number = Field(ge=1e-4, le=1e4, description="The box's maximum airflow.")
    min_flow_kg_s: Number = Field(0, ge=0, description="The box's minimum airflow while occupied.")
    reheat_max_kw: Number | None = Field(
        None, ge=0, le=1e5, description="0 for a box with no coil. Default 60 W a m2."
    )
    reheat: Fuel = Field("electric", description="The reheat's fuel; 'gas' for a boiler.")
    terminal: Literal["single_duct", "radiator", "series_fan", "parallel_fan"] = Field(
        "single_duct", description="How heat is delivered. Only 'single_duct' needs supply air."
    )
    box_fan_flow_kg_s: Number | None = Field(
        None,
        gt=0,
        le=1e4,
        description="A fan-powered box's fan. Default: its maximum airflow, or half if parallel.",
    )
    max_discharge_temp_c: Annotated[Number, make_temp_validator(20, 70)] | None = Field(
        35, description="Hottest air the box may deliver. Null: heat that needs no supply air."
    )
    design_occupancy: Number | None = Field(
        None, ge=0, le=1e6, description="People when the schedule is full. Default 5 in 100 m2."
    )
    has_temp_sensor: bool = Field(
        True, description="If false, missing temperature readings raise no alert."
    )
    thermal: Thermal | None = None
    comfort: Comfort | None = Field(None, description="Replaces the building's, field by field.")
    safety: Safety | None = Field(None, description="Replaces the building's, field by field.")
    ventilation: Ventilation | None = Field(
        None, description="Replaces the building's, field by field."
    )
    occupancy_schedule: Schedule | None = Field(None, description="Replaces the building's.")
    estimated: tuple[EstimableField, ...] = Field((), description=_ESTIMATED)

    @model_validator(mode="after")
    def _check_flows(self) -> Self:
        if self.min_flow_kg_s > self.max_flow_kg_s:
            _reject_above_max_flow("min_flow_kg_s", self.max_flow_kg_s)
        return self


class Wall(Document):
    """A wall, floor or opening between two zones."""

    zones: tuple[Id, Id]
    conductance_kw_k: Number | None = Field(
        None, ge=0, le=1e4, description="Default: 6 W/K a metre of the smaller zone's side."
    )
