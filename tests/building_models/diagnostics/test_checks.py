"""Each fault is found, under its own name only, and healthy logs give none."""

from dataclasses import replace

import numpy as np
import pytest

from building_models.calibration import calibrated
from building_models.diagnostics import KINDS, diagnose_faults, summarize_days
from building_models.diagnostics.conditions import HandlerState
from building_models.diagnostics.costs import price_unoccupied_run
from building_models.diagnostics.trends import build_trends
from building_models.fault_texts import FAULT_TEXTS
from building_models.measurements.setpoint_tracking import SentSetpoints
from tests.building_models.builders import make_regular_series, make_site, make_time
from tests.building_models.calibration import simulated_logs
from tests.building_models.diagnostics.trend_builder import (
    BOX,
    BUILDING,
    COP,
    GAS_PRICE,
    HANDLER,
    PRICE,
    SITE,
    ZONES,
    TrendBuilder,
)

ALL, COLD, MILD, HOT = slice(None), -8.0, 8.0, 32.0
CASES = {}


def register_case(kind, equipment="ahu", **options):
    def register_function(inject):
        CASES[inject.__name__] = (kind, equipment), inject, options
        return inject

    return register_function


@register_case("damper_stuck", "e")
def stick_damper(logs):
    logs.assign("flow_kg_s", 0.6, rows=4)
    logs.assign("damper_percent", 100 * (logs["flow_setpoint_kg_s"][4] > 0.6), rows=4)


@register_case("damper_stuck", "e")
def stick_damper_with_position_feedback(logs):
    logs.assign("flow_kg_s", 0.1, rows=4)
    logs.assign("damper_percent", 20, rows=4)


@register_case("airflow_starved", "e")
def starve_box(logs, rows=4):
    logs.assign("flow_kg_s", 0.5 * logs["flow_setpoint_kg_s"][4], rows=rows)
    logs.assign("damper_percent", 100, rows=rows)


@register_case("reheat_leaking", "e")
def leak_reheat(logs):
    logs.assign("discharge_temp_c", logs["discharge_temp_c"][4] + 8, rows=4)


@register_case("reheat_failed", "a")
def fail_reheat(logs, rows=0):
    logs.assign("discharge_temp_c", logs["discharge_temp_c"][4], rows=rows)


@register_case("reheat_failed", "a")
def fail_reheat_with_no_discharge_sensor(logs):
    del logs["discharge_temp_c"]
    logs.assign("reheat_percent", 100)
    logs["temp_c"][0] -= 6


@register_case("reheat_supply_failed")
def stop_boiler(logs):
    fail_reheat(logs, slice(4))


@register_case("setpoint_outlier", "e")
def raise_setpoint(logs):
    logs["heating_setpoint_c"][4], logs["cooling_setpoint_c"][4] = 26, 27


@register_case("setpoint_outlier", "e")
def lower_setpoint(logs):
    logs["heating_setpoint_c"][4], logs["cooling_setpoint_c"][4] = 16, 18


@register_case("setpoint_outlier", "e")
def adjust_thermostat(logs):
    logs["active_setpoint_c"] = logs["heating_setpoint_c"].copy()
    logs["active_setpoint_c"][4] = 26
    logs.assign("reheat_percent", 100, rows=4)
    logs.assign("discharge_temp_c", 35, rows=4)


@register_case("airflow_sensor_offset", "e")
def offset_flow_sensor(logs):
    logs["flow_kg_s"][4, ~logs.is_on] = 0.3


@register_case("rogue_zone", "e", outdoor_c=HOT)
def overload_zone(logs):
    logs["temp_c"][4] += 5
    for name in ("supply_temp_c", "supply_setpoint_c"):
        logs.assign(name, 13)
    logs.assign("discharge_temp_c", 13.5 + logs["reheat_percent"] / 5, rows=ALL)


@register_case("economizer_failed")
def stick_outdoor_damper_closed(logs):
    logs.set_outdoor_fraction(0.1)
    logs.assign("outdoor_damper_percent", 100)


@register_case("economizer_failed")
def disable_economizer(logs):
    logs.set_outdoor_fraction(0.15)
    logs.assign("outdoor_damper_percent", 15)


@register_case("excess_outdoor_air", outdoor_c=HOT)
def stick_outdoor_damper_open(logs):
    logs.set_outdoor_fraction(0.9)


@register_case("excess_outdoor_air", outdoor_c=COLD)
def override_outdoor_damper_open(logs):
    logs.set_outdoor_fraction(0.8)
    logs.assign("outdoor_damper_percent", 80)


@register_case("outdoor_air_low", outdoor_c=HOT)
def block_intake(logs):
    logs["outdoor_air_kg_s"] = 0.2 * logs["running"]


@register_case("running_unoccupied")
def run_fan_all_night(logs):
    is_off, logs.is_on = ~logs.is_on, np.ones_like(logs.is_on)
    logs.assign("running", 1)
    logs.assign("fan_percent", 40, is_off)
    logs.assign("duct_pressure_pa", logs["duct_pressure_setpoint_pa"][0])
    for name in ("flow_kg_s", "flow_setpoint_kg_s"):
        logs.assign(name, 0.25, is_off, ALL)
    logs.assign("damper_percent", 50, is_off, ALL)


@register_case("supply_sensor_offset")
def offset_supply_sensor_high(logs):
    logs["supply_temp_c"] += 4


@register_case("supply_sensor_offset")
def offset_supply_sensor_low(logs):
    logs["supply_temp_c"] -= 4


@register_case("mixed_sensor_offset", outdoor_c=MILD)
def offset_mixed_sensor(logs):
    logs["mixed_temp_c"] += 13


@register_case("outdoor_sensor_offset", outdoor_c=14.0)
def offset_outdoor_sensor(logs):
    logs["outdoor_temp_c"] += 4


@register_case("duct_pressure_low")
def starve_boxes_behind_full_speed_fan(logs):
    del logs["duct_pressure_pa"]
    logs.assign("fan_percent", 100)
    starve_box(logs, slice(4, 8))


@register_case("duct_pressure_low")
def lose_duct_pressure(logs):
    logs.assign("fan_percent", 100)
    logs["duct_pressure_pa"] *= 0.8


@register_case("duct_pressure_high")
def bypass_drive(logs):
    logs.assign("fan_percent", 100)
    logs["duct_pressure_pa"] *= 2.5


@register_case("fan_at_full_speed")
def override_fan_speed(logs):
    logs.assign("fan_percent", 100)


@register_case("heating_valve_leaking", outdoor_c=COLD)
def leak_heating_valve(logs):
    logs["mixed_temp_c"] -= 5 * logs.is_on
    logs["heating_percent"][:] = 0


@register_case("cooling_valve_leaking", outdoor_c=HOT)
def leak_cooling_valve(logs):
    logs["cooling_percent"][:] = 0


@register_case("heating_failed", outdoor_c=COLD)
def fail_heating(logs):
    logs.assign("heating_percent", 100)
    logs["supply_setpoint_c"] += 5


@register_case("cooling_failed", outdoor_c=HOT)
def fail_cooling(logs):
    logs.assign("cooling_percent", 100)
    logs["supply_setpoint_c"] -= 5


@register_case("simultaneous_heating_cooling", outdoor_c=HOT)
def open_both_valves(logs):
    logs.assign("heating_percent", 30)


@register_case("hunting", outdoor_c=HOT, minutes=2, days=1)
def oscillate_cooling_valve(logs):
    logs.assign("cooling_percent", 50 + 30 * np.sin(2 * np.pi * 6 * logs.hours))


@register_case("supply_reset_static", days=5)
def fix_supply_setpoint(logs):
    logs.assign("reheat_percent", 40, rows=slice(4))
    logs.assign("discharge_temp_c", 13.5 + logs["reheat_percent"] / 5, rows=ALL)
    for name in ("supply_temp_c", "supply_setpoint_c"):
        logs.assign(name, 13)


@register_case("pressure_reset_static", days=5)
def fix_pressure_setpoint(logs):
    logs["damper_percent"] *= 0.6
    for name in ("duct_pressure_pa", "duct_pressure_setpoint_pa"):
        logs.assign(name, 400)


@register_case("supply_temp_extreme", days=1)
def supply_hot_air(logs):
    for name in ("mixed_temp_c", "discharge_temp_c"):
        del logs[name]
    logs.assign("supply_temp_c", 47, (logs.hours > 9) & (logs.hours <= 14))


def test_kinds_have_texts_and_cases():
    assert KINDS.keys() == FAULT_TEXTS.keys()
    assert KINDS.keys() - {key[0] for key, _, _ in CASES.values()} == {"unexplained_load"}


@pytest.mark.parametrize(("outdoor_c", "minutes"), [(COLD, 60), (MILD, 5), (17.0, 15), (HOT, 60)])
def test_diagnose_faults_healthy_logs(outdoor_c, minutes):
    assert TrendBuilder(3, outdoor_c, minutes).diagnose() == ([], [])


@pytest.mark.parametrize("name", CASES)
def test_diagnose_faults_names_one_cause(name):
    """The logs are hourly, which is the harder case, and as short as the kind allows."""
    key, inject, options = CASES[name]
    inject(logs := TrendBuilder(**{"minutes": 60, "days": KINDS[key[0]].min_days + 1} | options))
    assert list(logs.find_open_faults()) == [key]


@pytest.mark.parametrize(
    ("number", "changes"),
    [
        (1, {"duct_pressure_pa": 170, "fan_percent": 95}),
        (2, {"mixed_temp_c": 5.5, "supply_temp_c": 6.5}),
        (3, {"mixed_temp_c": 26.5, "supply_temp_c": 27.5}),
        (5, {"heating_percent": 50, "supply_temp_c": 11.5}),
        (6, {"heating_percent": 50, "mixed_temp_c": 12}),
        (7, {"heating_percent": 100, "supply_setpoint_c": 17.5}),
        (8, {"supply_temp_c": 12.5}),
        (9, {"supply_setpoint_c": 8.5}),
        (10, {"cooling_percent": 20, "outdoor_damper_percent": 100}),
        (11, {"cooling_percent": 20, "outdoor_damper_percent": 100}),
        (12, {"cooling_percent": 20, "supply_temp_c": 20.5}),
        (13, {"cooling_percent": 100, "supply_setpoint_c": 14.5}),
        (14, {"supply_temp_c": 12.5}),
        (15, {"supply_temp_c": 19.5}),
    ],
)
def test_conditions_hold_after_delays(number, changes):
    """The fan starts at 07:00. The changes last all day, or only for the alarm delay."""
    normal = {"outdoor_temp_c": 10, "return_temp_c": 22, "mixed_temp_c": 15, "supply_temp_c": 16}
    normal |= {"supply_setpoint_c": 16, "heating_percent": 0, "cooling_percent": 0}
    normal |= {"duct_pressure_pa": 200, "duct_pressure_setpoint_pa": 200}

    def find_hours(where):
        logs = TrendBuilder(1)
        for name, value in normal.items():
            logs.assign(name, value)
        for name, value in changes.items():
            logs.assign(name, value, where(logs.hours))
        trends = build_trends(SITE, logs.build_readings(), {}, [])
        return trends.starts_s[HandlerState(trends).conditions[number][0]] % 86400 / 3600

    assert find_hours(lambda hours: hours > 7).min() >= 7.5
    assert not len(find_hours(lambda hours: (hours > 12) & (hours <= 12.5)))


def test_conditions_count_operating_state_changes():
    logs = TrendBuilder(1, minutes=2)
    logs.assign("cooling_percent", 8 * (logs.hours * 10 % 2 < 1))
    assert logs.find_open_faults()["hunting", "ahu"].evidence.conditions == [4]


def test_diagnose_faults_groups_starved_boxes():
    starve_boxes_behind_full_speed_fan(logs := TrendBuilder())
    (fault,) = logs.diagnose().faults
    assert (fault.affected_zones, fault.threat) == (list("efgh"), "comfort")


def test_diagnose_faults_prices_reheat_leak():
    leak_reheat(logs := TrendBuilder(outdoor_c=HOT))
    heat_kwh = 1.005 * 8 * logs["flow_kg_s"][4].sum() / 4 / 3
    (fault,) = logs.diagnose().faults
    assert fault.cost_per_day == pytest.approx(heat_kwh * (PRICE + PRICE / COP), rel=0.1)


def test_diagnose_faults_prices_excess_outdoor_air():
    healthy, logs = TrendBuilder(outdoor_c=COLD), TrendBuilder(outdoor_c=COLD)
    override_outdoor_damper_open(logs)
    colder_k = healthy["mixed_temp_c"] - logs["mixed_temp_c"]
    gas_kwh = 1.005 * (colder_k * logs["flow_kg_s"]).sum() / 4 / 3 / SITE.building.gas_efficiency
    (fault,) = logs.diagnose().faults
    assert fault.cost_per_day == pytest.approx(gas_kwh * GAS_PRICE, rel=0.1)


def get_unoccupied_cost(logs, site=SITE):
    return logs.find_open_faults(site)["running_unoccupied", "ahu"].cost_per_day


def test_diagnose_faults_prices_unoccupied_run_without_stuck_damper():
    run_fan_all_night(logs := TrendBuilder(outdoor_c=HOT))
    expected = get_unoccupied_cost(logs)
    logs.assign("flow_kg_s", 0.9, rows=7)
    assert get_unoccupied_cost(logs) == pytest.approx(expected, rel=0.1)
    assert expected > 1


def test_diagnose_faults_prices_unoccupied_run_by_logged_setback():
    run_fan_all_night(logs := TrendBuilder(outdoor_c=HOT))
    schedule = [BUILDING["occupancy_schedule"][0] | {"end": "21:00"}]
    site = make_site(BOX, HANDLER, ZONES, **BUILDING | {"occupancy_schedule": schedule})
    assert get_unoccupied_cost(logs, site) == pytest.approx(get_unoccupied_cost(logs), rel=0.05)


def test_price_unoccupied_run_keeps_heat_of_first_occupied_step():
    run_fan_all_night(logs := TrendBuilder(outdoor_c=COLD))
    trends = build_trends(SITE, logs.build_readings(), {}, [])
    first_step = np.flatnonzero(np.diff(trends.is_scheduled[0].astype(int)) > 0)[1] + 1
    assert trends["heating_setpoint_c"][0, first_step] == 15  # logged before the step
    reheat_cost_per_h = (trends.reheat_kw * trends.reheat_price)[:, first_step].sum()
    assert price_unoccupied_run(trends)[0, first_step] < 0.5 * reheat_cost_per_h


def test_diagnose_faults_credits_heat_lost_by_return_air_to_zones():
    run_fan_all_night(logs := TrendBuilder(outdoor_c=COLD))
    site = make_site(BOX, HANDLER | {"preheat": "electric"}, ZONES, **BUILDING)
    ducted_cost = get_unoccupied_cost(logs, site)
    logs["return_temp_c"] -= 2
    # The colder return air alone saves 0.5, by needing less cooling.
    assert get_unoccupied_cost(logs, site) < ducted_cost - 1


def test_diagnose_faults_reports_net_saving_of_night_cooling():
    run_fan_all_night(logs := TrendBuilder(outdoor_c=MILD))
    days = summarize_days(SITE, logs.build_readings())
    for day in days:
        totals = day.totals["running_unoccupied"]
        totals["ahu"] = replace(totals["ahu"], cost=-1.5)
    (fault,) = diagnose_faults(SITE, days).faults
    assert fault.cost_per_day == pytest.approx(-1.5, abs=0.02)


def build_served(heating_c=21.0, cooling_c=24.0, run=0.0, active=True):
    zones = {
        "heating_setpoint_c": np.full(8, heating_c),
        "cooling_setpoint_c": np.full(8, cooling_c),
    }
    return [SentSetpoints(make_time(0), make_time(72), active, zones, {"run": np.array([run])})]


@pytest.mark.parametrize(
    ("inject", "served"),
    [
        (run_fan_all_night, {"run": 1.0}),
        (run_fan_all_night, {"heating_c": 18.0, "cooling_c": 20.0}),
        (raise_setpoint, {"heating_c": 26.0, "cooling_c": 27.0}),
        (lower_setpoint, {"heating_c": 16.0, "cooling_c": 18.0}),
    ],
)
def test_summarize_days_excuses_own_control_only_when_active(inject, served):
    inject(logs := TrendBuilder())
    assert not logs.find_open_faults(served_setpoints=build_served(**served))
    assert logs.find_open_faults(served_setpoints=build_served(**served, active=False))


def test_diagnose_faults_accepts_served_standby_band():
    overload_zone(logs := TrendBuilder(outdoor_c=HOT, minutes=60))
    del logs["cooling_setpoint_c"]
    assert list(logs.find_open_faults()) == [("rogue_zone", "e")]
    assert not logs.find_open_faults(served_setpoints=build_served(cooling_c=29.0))


def test_diagnose_faults_accepts_fan_that_holds_setback():
    run_fan_all_night(logs := TrendBuilder())
    logs["temp_c"][5] -= 6.5 * (logs["heating_setpoint_c"][5] < 20) + 1
    assert not logs.find_open_faults()


def test_diagnose_faults_accepts_long_hours_with_no_schedule():
    site = make_site(BOX, HANDLER, ZONES)
    run_fan_all_night(logs := TrendBuilder())
    assert list(logs.find_open_faults(site)) == [("running_unoccupied", "ahu")]
    for name in ("running", "fan_percent", "flow_kg_s"):
        logs[name][:, logs.hours % 24 < 3] = 0
    assert not logs.find_open_faults(site)


def test_diagnose_faults_accepts_series_fan_mixing():
    site = make_site(BOX | {"terminal": "series_fan"}, HANDLER, ZONES, **BUILDING)
    logs = TrendBuilder()
    logs.assign("discharge_temp_c", logs["temp_c"][4] - 0.5, rows=slice(4, 8))
    assert not logs.find_open_faults(site)
    assert not logs.find_open_faults()


def test_diagnose_faults_accepts_summer_boiler_shutdown():
    stop_boiler(logs := TrendBuilder(outdoor_c=HOT))
    assert not logs.find_open_faults()


def test_diagnose_faults_finds_load_from_model_residuals():
    posted, readings = simulated_logs.get_summer_logs()
    fit = simulated_logs.calibrate_summer().fit
    site = calibrated(simulated_logs.DOCUMENTED, fit)
    assert not diagnose_faults(site, summarize_days(site, readings, posted)).faults
    gain = {"east": make_regular_series([4.0] * 11, minutes=1440)}
    zones = {name: {"extra_gain_kw": series} for name, series in gain.items()}
    readings = simulated_logs.simulate_logs(simulated_logs.TRUE, 4, zones=zones)[1]
    (fault,) = diagnose_faults(site, summarize_days(site, readings, posted)).faults
    assert fault.key == ("unexplained_load", "east")
    assert fault.message["params"]["value"] == pytest.approx(4.0, abs=0.5)
