"""The table of fault kinds. Each has the templates `fault_<kind>` and `remedy_<kind>`."""

from dataclasses import dataclass
from math import inf
from typing import Literal

type Threat = Literal["comfort", "equipment"]
type Equipment = Literal["zone", "air_handler"]


@dataclass(frozen=True)
class Kind:
    """What a check needs, and how much evidence opens a fault. Names are separated by spaces."""

    title: str
    owner: Equipment
    needs: str  # reading fields; `a|b` accepts either
    charted: str  # reading fields
    min_hours: float = 2.0  # with the symptom, over all days
    min_days: int = 1
    min_daily_hours: float = 0.75
    min_share: float = 0.5  # of the day's hours in which the symptom could show
    explained_by: str = ""  # kinds that cause the same symptom, and are reported instead
    conditions: tuple[int, ...] = ()  # Guideline 36's fault conditions that point to it
    threat: Threat | None = None  # Any kind threatens comfort once discomfort is measured.
    distorts_logs: bool = False  # The readings misstate the zones' heat flows.
    affects_comfort: bool = True
    min_cost_per_day: float = 0.0


_FAN = "running|fan_percent|duct_pressure_pa|flow_kg_s"
_BOX_AIR = "flow_kg_s flow_setpoint_kg_s damper_percent temp_c"
_BOX_HEAT = "reheat_percent discharge_temp_c supply_temp_c temp_c"
_ROOM = "temp_c heating_setpoint_c cooling_setpoint_c active_setpoint_c"
_MIXING = "outdoor_temp_c mixed_temp_c return_temp_c outdoor_damper_percent"
_MIXING_NEEDS = "outdoor_temp_c mixed_temp_c return_temp_c|temp_c"
_COILS = "supply_temp_c supply_setpoint_c mixed_temp_c heating_percent cooling_percent"
_DUCT = "duct_pressure_pa duct_pressure_setpoint_pa fan_percent"
_SENSORS = "supply_sensor_offset mixed_sensor_offset"
_BOX_FAULTS = "damper_stuck airflow_starved reheat_leaking reheat_failed setpoint_outlier"

KINDS = {
    "damper_stuck": Kind(
        "Stuck damper",
        "zone",
        "flow_kg_s flow_setpoint_kg_s|damper_percent",
        _BOX_AIR,
        min_hours=8,
        min_days=2,
        min_daily_hours=2.5,
        explained_by="airflow_sensor_offset duct_pressure_high",
    ),
    "airflow_starved": Kind(
        "Starved airflow",
        "zone",
        "flow_kg_s flow_setpoint_kg_s|damper_percent",
        _BOX_AIR,
        min_hours=6,
        min_share=0.3,
        explained_by="damper_stuck duct_pressure_low",
        threat="comfort",
    ),
    "reheat_leaking": Kind(
        "Leaking reheat valve",
        "zone",
        "reheat_percent discharge_temp_c flow_kg_s",
        _BOX_HEAT,
        min_hours=4,
        distorts_logs=True,
    ),
    "reheat_failed": Kind(
        "Failed reheat",
        "zone",
        "reheat_percent discharge_temp_c|temp_c",
        _BOX_HEAT,
        explained_by="reheat_supply_failed",
        threat="comfort",
        distorts_logs=True,
    ),
    "setpoint_outlier": Kind(
        "Outlying setpoint",
        "zone",
        "heating_setpoint_c|cooling_setpoint_c|active_setpoint_c",
        _ROOM,
        min_hours=6,
    ),
    "airflow_sensor_offset": Kind(
        "Airflow read with the fan off",
        "zone",
        "flow_kg_s running|fan_percent|duct_pressure_pa",
        "flow_kg_s running fan_percent",
        min_hours=6,
        min_share=0.75,
        distorts_logs=True,
        affects_comfort=False,
    ),
    "rogue_zone": Kind(
        "Rogue zone",
        "zone",
        "temp_c supply_temp_c",
        "temp_c cooling_setpoint_c flow_kg_s damper_percent supply_temp_c",
        min_hours=24,
        min_days=3,
        min_share=0.7,
        explained_by=f"{_BOX_FAULTS} duct_pressure_low",
    ),
    "unexplained_load": Kind(
        "Unexplained heat gain or loss",
        "zone",
        "temp_c flow_kg_s",
        "temp_c flow_kg_s reheat_percent outdoor_temp_c",
        min_hours=36,
        min_days=3,
        explained_by=f"{_BOX_FAULTS} airflow_sensor_offset supply_sensor_offset "
        "reheat_supply_failed",
    ),
    "economizer_failed": Kind(
        "Failed economizer",
        "air_handler",
        f"{_MIXING_NEEDS} outdoor_damper_percent",
        f"{_MIXING} cooling_percent",
        explained_by="mixed_sensor_offset outdoor_sensor_offset",
        conditions=(10, 11),
        affects_comfort=False,
    ),
    "excess_outdoor_air": Kind(
        "Excess outdoor air",
        "air_handler",
        _MIXING_NEEDS,
        _MIXING,
        min_hours=4,
        explained_by="mixed_sensor_offset outdoor_sensor_offset",
        conditions=(6,),
        affects_comfort=False,
    ),
    "outdoor_air_low": Kind(
        "Too little outdoor air",
        "air_handler",
        "outdoor_air_kg_s|mixed_temp_c flow_kg_s",
        f"{_MIXING} outdoor_air_kg_s",
        min_hours=6,
        explained_by="economizer_failed mixed_sensor_offset outdoor_sensor_offset",
        conditions=(6,),
        threat="comfort",
        affects_comfort=False,
    ),
    "running_unoccupied": Kind(
        "Running while unoccupied",
        "air_handler",
        _FAN,
        "running fan_percent supply_temp_c",
        min_hours=8,
        min_days=2,
        min_share=0.75,
        affects_comfort=False,
        min_cost_per_day=-inf,  # Cool night air can save more at the peak price than the fan costs.
    ),
    "supply_sensor_offset": Kind(
        "Supply air sensor offset",
        "air_handler",
        "supply_temp_c discharge_temp_c flow_kg_s",
        _COILS,
        min_hours=6,
        conditions=(5, 8, 12),
        distorts_logs=True,
    ),
    "mixed_sensor_offset": Kind(
        "Mixed air sensor offset",
        "air_handler",
        _MIXING_NEEDS,
        _MIXING,
        min_hours=3,
        conditions=(2, 3, 8),
        affects_comfort=False,
    ),
    "outdoor_sensor_offset": Kind(
        "Outdoor air sensor offset",
        "air_handler",
        _MIXING_NEEDS,
        _MIXING,
        min_hours=3,
        explained_by="mixed_sensor_offset",
        conditions=(2, 3, 10),
        affects_comfort=False,
    ),
    "duct_pressure_low": Kind(
        "Low duct pressure",
        "air_handler",
        "duct_pressure_setpoint_pa|flow_setpoint_kg_s|damper_percent duct_pressure_pa|flow_kg_s",
        _DUCT,
        min_share=0.25,
        conditions=(1,),
        threat="comfort",
    ),
    "duct_pressure_high": Kind(
        "High duct pressure",
        "air_handler",
        "duct_pressure_pa duct_pressure_setpoint_pa",
        _DUCT,
        threat="equipment",
        affects_comfort=False,
    ),
    "fan_at_full_speed": Kind(
        "Fan always at full speed",
        "air_handler",
        "fan_percent damper_percent|duct_pressure_pa",
        _DUCT,
        min_hours=24,
        min_days=3,
        min_share=0.9,
        explained_by="duct_pressure_low duct_pressure_high",
        affects_comfort=False,
    ),
    "heating_valve_leaking": Kind(
        "Heating valve leaking or stuck open",
        "air_handler",
        "supply_temp_c mixed_temp_c heating_percent",
        _COILS,
        min_share=0.2,
        explained_by=_SENSORS,
        conditions=(8, 11, 12, 15),
        threat="comfort",
    ),
    "cooling_valve_leaking": Kind(
        "Cooling valve leaking or stuck open",
        "air_handler",
        "supply_temp_c mixed_temp_c cooling_percent",
        _COILS,
        explained_by=_SENSORS,
        conditions=(5, 8, 14),
    ),
    "heating_failed": Kind(
        "Heating valve stuck or coil failed",
        "air_handler",
        "supply_temp_c supply_setpoint_c|mixed_temp_c heating_percent",
        _COILS,
        min_share=0.25,
        explained_by="cooling_valve_leaking excess_outdoor_air supply_sensor_offset",
        conditions=(5, 7),
        threat="equipment",
    ),
    "cooling_failed": Kind(
        "Cooling valve stuck or coil failed",
        "air_handler",
        "supply_temp_c supply_setpoint_c|mixed_temp_c cooling_percent",
        _COILS,
        min_share=0.25,
        explained_by="heating_valve_leaking excess_outdoor_air supply_sensor_offset",
        conditions=(9, 12, 13),
        threat="comfort",
    ),
    "simultaneous_heating_cooling": Kind(
        "Heating against cooling",
        "air_handler",
        "heating_percent cooling_percent",
        _COILS,
        min_share=0.2,
        affects_comfort=False,
    ),
    "hunting": Kind(
        "Hunting control loop",
        "air_handler",
        "heating_percent|cooling_percent|outdoor_damper_percent|fan_percent",
        "supply_temp_c heating_percent cooling_percent outdoor_damper_percent fan_percent",
        min_hours=3,
        min_share=0.25,
        explained_by="heating_valve_leaking cooling_valve_leaking",
        conditions=(4,),
        affects_comfort=False,
    ),
    "supply_reset_static": Kind(
        "Supply air temperature never resets",
        "air_handler",
        "supply_setpoint_c outdoor_temp_c reheat_percent|reheat_kw|discharge_temp_c",
        "supply_setpoint_c supply_temp_c outdoor_temp_c",
        min_hours=30,
        min_days=5,
        explained_by="rogue_zone",
        affects_comfort=False,
    ),
    "pressure_reset_static": Kind(
        "Duct pressure never resets",
        "air_handler",
        "duct_pressure_setpoint_pa damper_percent",
        _DUCT,
        min_hours=30,
        min_days=5,
        explained_by="fan_at_full_speed duct_pressure_high",
        affects_comfort=False,
    ),
    "supply_temp_extreme": Kind(
        "Supply air far out of range",
        "air_handler",
        "supply_temp_c",
        _COILS,
        min_hours=1,
        min_share=0,
        explained_by="heating_valve_leaking heating_failed",
        threat="equipment",
    ),
    "reheat_supply_failed": Kind(
        "No heat at the boxes",
        "air_handler",
        "reheat_percent discharge_temp_c|temp_c",
        "supply_temp_c outdoor_temp_c",
        threat="comfort",
        distorts_logs=True,
    ),
}
