"""The message template and the remedy of each kind of equipment fault. See `messages.py`."""

FAULT_TEXTS = {
    "damper_stuck": (
        "The airflow of {equipment} stays near {value:.0f}% of its maximum, whatever is commanded.",
        "Drive the damper from closed to open and watch the shaft. Tighten the coupling, or "
        "replace the actuator. If the shaft turns, check the airflow sensor's tubes.",
    ),
    "airflow_starved": (
        "The box of {equipment} gets only {value:.0f}% of its airflow, and cannot open further.",
        "Look for a closed fire or balancing damper, a crushed or loose duct, or a dirty coil. "
        "Then check the airflow sensor, and the box's design airflow.",
    ),
    "reheat_leaking": (
        "The coil of {equipment} heats the air by {value:.1f K} while it is commanded off.",
        "Close the coil's isolation valve. If the air cools, repair the control valve or its "
        "actuator. On an electric coil, look for a welded relay.",
    ),
    "reheat_failed": (
        "The coil of {equipment} gives no heat with its command at {value:.0f}%.",
        "Check that the actuator turns the valve and that the isolation valves are open, then "
        "vent the coil and clean its strainer. On an electric coil, check the fuse, thermal "
        "cut-out and airflow switch.",
    ),
    "setpoint_outlier": (
        "A setpoint of {equipment} is {value:.1f C}, far from the comfort band and other zones'.",
        "Ask the occupants why it was changed, correct that cause, and restore the setpoint. "
        "Limit the thermostat's adjustment. If it is intended, give the zone its own comfort band.",
    ),
    "airflow_sensor_offset": (
        "The airflow of {equipment} reads {value:.0f}% of its maximum with the fan off.",
        "Zero the airflow sensor with the fan off, and check its tubes. Confirm which air handler "
        "supplies the box.",
    ),
    "rogue_zone": (
        "Requests from {equipment} hold its air handler's reset at the limit for {value:.0f}% of "
        "the occupied hours, while other zones are satisfied.",
        "Look for a heat source near the thermostat, or a load that the box is too small for. "
        "Until then, set the zone's importance multiplier to 0 in the BMS.",
    ),
    "unexplained_load": (
        "The heat balance of {equipment} differs from its model by {value:.1f} kW, unlike other "
        "zones'.",
        "For a gain, look for a leaking valve, a heater or new equipment. For a loss, look for an "
        "open window or a coil with no heat. If the room's use has changed, calibrate again.",
    ),
    "economizer_failed": (
        "The intake of {equipment} is {value:.0f}% outdoor air when it should be fully open.",
        "Drive the outdoor and return dampers through their range, and repair the linkage or "
        "actuator. If they move, check the economizer's high limit and any override.",
    ),
    "excess_outdoor_air": (
        "The intake of {equipment} is {value:.0f}% outdoor air when it should be at its minimum.",
        "Check that the outdoor damper closes and the return damper opens, and repair the "
        "linkage, actuator or seals. Then check the minimum position and any override.",
    ),
    "outdoor_air_low": (
        "The intake of {equipment} is {value:.0f}% of its minimum outdoor airflow while occupied.",
        "Check the minimum damper position, the intake's screen and the airflow station.",
    ),
    "running_unoccupied": (
        "The fan of {equipment} runs for {value:.0f} unoccupied hours a day with no zone needing "
        "it.",
        "Check that the starter is in Auto, and correct the BMS's schedule. Release any override, "
        "including of the boxes' minimum airflows. If people are there at those hours, correct "
        "the occupancy schedule in zoneflow.",
    ),
    "supply_sensor_offset": (
        "The supply air sensor of {equipment} differs by {value:.1f K} from the air at its "
        "unheated boxes.",
        "Compare the sensor with a reference thermometer, then recalibrate or replace it. Remove "
        "any offset that is set in the BMS.",
    ),
    "mixed_sensor_offset": (
        "The mixed air of {equipment} reads {value:.1f K} outside the range of outdoor and return "
        "air.",
        "Compare the mixed and return air sensors with a reference thermometer. If the air is "
        "stratified, fit an averaging sensor.",
    ),
    "outdoor_sensor_offset": (
        "The outdoor sensor differs by {value:.1f K} from the air that {equipment} takes in.",
        "Compare the outdoor and mixed air sensors with a reference thermometer. Shield the "
        "outdoor one from the sun and from exhaust air.",
    ),
    "duct_pressure_low": (
        "The fan of {equipment} delivers only {value:.0f}% of the pressure or airflow that is "
        "needed.",
        "Check the filters, the belt and the drive's speed limit. Look for a closed fire damper "
        "or a split duct. If the fan is below full speed, check the pressure sensor and its "
        "setpoint.",
    ),
    "duct_pressure_high": (
        "The duct pressure of {equipment} is {value:.0f}% of its setpoint.",
        "Check that the drive is in Auto and not bypassed, and that its minimum speed is low "
        "enough. Then check the pressure sensor.",
    ),
    "fan_at_full_speed": (
        "The fan of {equipment} is at {value:.0f}% speed all the time, whatever the demand.",
        "Release any override of the drive. Check the pressure sensor's tubes, and lower a "
        "setpoint that the fan cannot reach. Then look for dirty filters and duct leaks.",
    ),
    "heating_valve_leaking": (
        "The air in {equipment} is heated by {value:.1f K} with the heating valve commanded "
        "closed.",
        "Close the heating coil's isolation valve. If the air cools, repair the control valve or "
        "its actuator. If the valve is tight, compare the mixed and supply air sensors.",
    ),
    "cooling_valve_leaking": (
        "The air in {equipment} is cooled by {value:.1f K} with the cooling valve commanded "
        "closed.",
        "Close the cooling coil's isolation valve. If the air warms, repair the control valve or "
        "its actuator. If the valve is tight, compare the mixed and supply air sensors.",
    ),
    "heating_failed": (
        "The supply air of {equipment} is only {value:.1f C} with heating at its maximum.",
        "Check that the valve opens, and the hot water's temperature, pump and strainer. Test the "
        "freeze protection.",
    ),
    "cooling_failed": (
        "The supply air of {equipment} stays at {value:.1f C} when it needs cooling.",
        "Check that the valve opens, and the chilled water's temperature, pump and strainer, or "
        "the compressors. Check the cooling lockout.",
    ),
    "simultaneous_heating_cooling": (
        "The heating and cooling valves of {equipment} are both at least {value:.0f}% open.",
        "Release any override, and sequence both valves from one loop. Keep a preheat setpoint "
        "below the supply air setpoint.",
    ),
    "hunting": (
        "A command of {equipment} reverses {value:.0f} times an hour.",
        "Lower the gain or lengthen the integral time of the loop that oscillates, and widen the "
        "deadband between heating and cooling. Check for a sticking valve or a loose linkage.",
    ),
    "supply_reset_static": (
        "The supply air setpoint of {equipment} stays at {value:.1f C} in cool weather while its "
        "boxes reheat.",
        "Release any override of the setpoint, and enable its reset. Look for zones whose "
        "requests never stop.",
    ),
    "pressure_reset_static": (
        "The duct pressure setpoint of {equipment} never moves, though nine dampers in ten are at "
        "most {value:.0f}% open.",
        "Release any override of the setpoint, and enable its reset from the dampers' positions.",
    ),
    "supply_temp_extreme": (
        "The supply air of {equipment} is {value:.1f C} with the fan running.",
        "Check the unit now: look for a valve or a stage that is stuck on, an override, or a "
        "failed sensor. Test its high and low temperature limits.",
    ),
    "reheat_supply_failed": (
        "{value:.0f} boxes of {equipment} give no heat at once, with their valves open.",
        "Check the boiler, the hot water pump and the branch's isolation valves, or the feeder of "
        "electric coils.",
    ),
}
