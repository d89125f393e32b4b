"""Identity checks, heartbeats, late writes and resolution, over hours of virtual time."""

import asyncio
import functools
import random
import time
from asyncio import sleep
from dataclasses import replace
from types import SimpleNamespace

import pytest

from service.bacnet.client.points_file import PointBinding
from tests.service.bacnet.simulation import (
    ADDRESS,
    OTHER_ADDRESS,
    Device,
    Point,
    Simulation,
    VirtualTimeLoop,
)

DAY, NIGHT = {"HTG": 21, "CLG": 24, "MIN": 0.2}, {"HTG": 15, "CLG": 30, "MIN": 0}


@pytest.fixture
def sim(monkeypatch):
    simulation = Simulation()
    with asyncio.Runner(loop_factory=VirtualTimeLoop) as simulation.loop_runner:
        loop = simulation.loop_runner.get_loop()
        clock = SimpleNamespace(**vars(time) | {"clock_gettime": lambda _: loop.time()})
        monkeypatch.setattr("service.bacnet.client.state_file.time", clock)
        for module in ("client.runner", "readings"):
            monkeypatch.setattr(f"service.bacnet.{module}.TICK_S", 10)
        yield simulation
    simulation.state.close()


def in_virtual_time(test):
    @functools.wraps(test)
    def run_test(sim, **parameters):
        sim.loop_runner.run(test(sim, **parameters))

    return run_test


@pytest.mark.parametrize("seed", range(24))
@in_virtual_time
async def test_runner_random_faults_end_with_every_point_released(sim, seed):
    generator = sim.random = random.Random(seed)
    has_watchdog = seed % 3 == 0
    if seed % 3 < 2:
        sim.add_heartbeat(watchdog_s=90 if has_watchdog else None)
    sim.get_delay_s = lambda: generator.choice([0, 0, 0.3, generator.uniform(0, 4.5)])
    violations, get_time, next_restart_s = [], asyncio.get_running_loop().time, 0

    def check_invariants():
        held, recorded = sim.box.get_held(), {hold.name for hold in sim.state.load_holds()}
        temps_c = [held.get("HTG", 21), held.get("CLG", 24)]
        is_safe = all(21 <= temp_c <= 24 for temp_c in temps_c) and held.get("MIN", 0.1) >= 0.1
        is_crossed = (
            sim.box.points["analog-value:2"].value >= sim.box.points["analog-value:3"].value
        )
        if is_crossed or held.keys() - recorded or not (is_safe or has_watchdog):
            violations.append((held, recorded))

    sim.on_apply = check_invariants
    sim.start()
    for _ in range(60):
        await sleep(generator.choice([0.05, 1, 5, 20, 200]) * generator.random())
        match generator.randrange(12):
            case 0:
                await sim.kill()
                sim.start()
            case 1:
                if await sim.stop():
                    await sleep(10)
                    assert sim.box.get_held() == {}
                sim.start()
            case 2 if get_time() >= next_restart_s:
                # Restarts in both passes of a watchdog test cannot be told from a watchdog.
                next_restart_s = get_time() + 900
                sim.box.clear_slots()
            case 3 | 4:
                sim.is_active = generator.random() < 0.7
            case 5 | 6:
                sim.fault_rate = generator.choice([0, 0.1, 0.4])
            case _:
                heating_c = generator.uniform(19, 23)
                cooling_c = heating_c + generator.uniform(1, 5)
                sim.set_targets(heating_c, cooling_c, generator.uniform(0, 0.3))
    sim.fault_rate, sim.is_active = 0, True
    sim.set_targets(*DAY.values())
    await sleep(400)
    if not has_watchdog:  # A watchdog's test may have just cleared them.
        assert sim.box.get_held() == pytest.approx(DAY, abs=0.05)
    sim.is_active = False
    await sleep(60)
    assert (sim.box.get_held(), sim.state.load_holds(), violations) == ({}, [], [])
    assert any(value is not None for *_, value in sim.writes)


@pytest.mark.parametrize("delay_s", [0.3, 4])
@pytest.mark.parametrize("stop_after_s", [0.25, 30])
@in_virtual_time
async def test_stop_late_write_is_released(sim, delay_s, stop_after_s):
    sim.get_delay_s = lambda: delay_s * (sim.writes[-1][2] is not None)  # Releases overtake writes.
    sim.start()
    await sleep(stop_after_s)
    assert sim.writes
    assert sim.box.get_held() == (DAY if stop_after_s > delay_s * 3 else {})
    assert await sim.stop()
    await sleep(60)
    assert sim.box.get_held() == {}


@in_virtual_time
async def test_shadow_mode_write_applied_after_timeout_is_released(sim):
    sim.get_delay_s = lambda: 40 * (sim.writes[-1][2] is not None)
    sim.start()
    await sleep(4)
    sim.is_active = False
    await sleep(50)
    assert sim.box.get_held()
    await sleep(70)
    assert (sim.box.get_held(), sim.state.load_holds()) == ({}, [])


@in_virtual_time
async def test_no_heartbeat_unsafe_values_are_released(sim):
    sim.start()
    for targets, expected in [
        (DAY.values(), DAY),
        (NIGHT.values(), {}),
        ((15, 22.5, 0.05), {"CLG": 22.5}),
        ((24.5, 30, 0.1), {"MIN": 0.1}),
    ]:
        sim.set_targets(*targets)
        await sleep(20)
        assert sim.box.get_held() == expected
    assert (sim.get_heartbeat_status(), sim.get_problems()) == ("missing", set())


@pytest.mark.parametrize("has_watchdog", [False, True])
@in_virtual_time
async def test_runner_reduced_intake_and_pressure_need_watchdog(sim, has_watchdog):
    del sim.bindings[1:]
    for key, field, point in (
        ("analog-value:8", "outdoor_air_kg_s", Point("OA", 0.5, "kilograms-per-second")),
        ("analog-value:9", "duct_pressure_pa", Point("DSP", 1.2, "inches-of-water")),
    ):
        sim.box.points[key] = point
        sim.bindings.append(PointBinding(ADDRESS, key, True, field, air_handler="ahu"))
    if has_watchdog:
        sim.add_heartbeat(watchdog_s=300)
    sim.start()
    for intake_kg_s, pressure_pa, expected in [
        (0.2, 150, {"OA": 0.2, "DSP": 0.602} if has_watchdog else {}),
        (0.6, 375, {"OA": 0.6, "DSP": 1.505}),
        (None, None, {}),
    ]:
        sim.handler_targets = {"outdoor_air_kg_s": intake_kg_s, "duct_pressure_pa": pressure_pa}
        await sleep(1200)
        assert sim.box.get_held() == pytest.approx(expected, abs=1e-3)
        assert sim.get_problems() == set()


@in_virtual_time
async def test_heartbeat_verified_watchdog_allows_setback_until_restart(sim):
    sim.add_heartbeat(watchdog_s=300)
    sim.set_targets(*NIGHT.values())
    sim.start()
    await sleep(200)
    assert sim.box.get_held() == {"HTG": 21, "CLG": 24, "MIN": 0.1}
    assert sim.get_heartbeat_status() == "unverified"
    await sleep(900)
    assert (sim.box.get_held(), sim.get_heartbeat_status()) == (NIGHT, "verified")
    await sleep(3600)
    assert (sim.box.get_held(), sim.get_problems()) == (NIGHT, set())

    sim.box.watchdog_timer.cancel()
    sim.box.watchdog_s = None  # A new program has no watchdog.
    sim.box.clear_slots()
    await sleep(900)
    assert (sim.box.get_held(), sim.get_heartbeat_status()) == ({}, "failed")
    assert sim.get_problems() == {("refused", "analog-value:7")}


@in_virtual_time
async def test_heartbeat_controller_restart_does_not_pass_test(sim):
    sim.add_heartbeat(watchdog_s=None)
    sim.set_targets(*NIGHT.values())
    sim.start()
    await sleep(250)
    sim.box.clear_slots()
    await sleep(1200)
    assert sim.get_heartbeat_status() == "failed"
    assert ("VAV-1", "HTG", 15) not in sim.writes


@in_virtual_time
async def test_heartbeat_outranked_releases_setback(sim):
    sim.add_heartbeat(watchdog_s=300)
    sim.set_targets(*NIGHT.values())
    sim.start()
    await sleep(1100)
    sim.box.points["analog-value:7"].slots[7] = 1
    await sleep(70)
    assert (sim.box.get_held(), sim.get_heartbeat_status()) == ({}, "failed")


@pytest.mark.parametrize("slots_move", [False, True])
@in_virtual_time
async def test_renumbered_object_is_released_and_not_written(sim, slots_move):
    sim.start()
    await sleep(10)
    heating, freeze_limit = sim.box.points["analog-value:2"], Point("FREEZE", 7)
    if not slots_move:
        heating.slots, freeze_limit.slots = freeze_limit.slots, heating.slots
    sim.box.points |= {"analog-value:2": freeze_limit, "analog-value:12": heating}
    sim.set_targets(21.4, 24, 0.2)
    await sleep(30)
    assert sim.box.get_held() == {"MIN": 0.2}  # Cooling could cross the unknown heating setpoint.
    assert {value for _, name, value in sim.writes if name == "FREEZE"} <= {None}
    assert sim.get_problems() == {("mismatched", "analog-value:2"), ("refused", "analog-value:3")}


@pytest.mark.parametrize(("revision", "detection_s"), [(None, 310), (1, 0)])
@in_virtual_time
async def test_renumbered_sensor_is_not_posted(sim, revision, detection_s):
    sim.box.revision = revision
    sim.start()
    await sleep(90)
    sim.box.points["analog-input:1"] = Point("DISCHARGE", 13)
    sim.box.revision = revision and revision + 1
    await sleep(detection_s)
    sim.posted_temps_c.clear()
    await sleep(300)
    assert (sim.posted_temps_c, sim.get_problems()) == ([], {("mismatched", "analog-input:1")})


@pytest.mark.parametrize("is_replaced", [False, True])
@pytest.mark.parametrize("is_restarted", [False, True])
@in_virtual_time
async def test_moved_device_is_released_at_new_address(sim, is_replaced, is_restarted):
    sim.start()
    await sleep(90)
    sim.devices = {OTHER_ADDRESS: sim.box}
    if is_replaced:
        sim.devices[ADDRESS] = Device(2002, "CHILLER")  # Its objects even have the same names.
    if is_restarted:
        await sim.kill()
        sim.start()
    sim.posted_temps_c.clear()
    sim.set_targets(22, 24, 0.2)
    await sleep(120)
    assert (sim.box.get_held(), sim.state.load_holds(), sim.posted_temps_c) == ({}, [], [])
    assert {device for device, *_ in sim.writes} == {"VAV-1"}
    [problem] = sim.status["problems"]
    assert (problem["kind"], problem["zone"]) == ("mismatched", "east")
    assert f"Device 1001 is now at {OTHER_ADDRESS}" in problem["detail"]


@pytest.mark.parametrize("identity", [{"device_name": "VAV-9"}, {"name": "OTHER"}])
@in_virtual_time
async def test_first_contact_checks_names_from_points_file(sim, identity):
    sim.bindings = [replace(binding, **identity) for binding in sim.bindings]
    sim.start()
    await sleep(120)
    assert (sim.writes, sim.posted_temps_c) == ([], [])
    assert {kind for kind, _ in sim.get_problems()} == {"mismatched"}


@pytest.mark.parametrize("resolution", [None, 1.0])
@pytest.mark.parametrize(
    ("targets_c", "expected_c"),
    [((21, 23.7), (21, 23)), ((22.6, 23.6), (23, 24)), ((21.2, 22.2), (21, 22))],
)
@in_virtual_time
async def test_whole_degrees_stay_in_band_and_keep_gap(sim, resolution, targets_c, expected_c):
    for key in ("analog-value:2", "analog-value:3"):
        sim.box.points[key].step, sim.box.points[key].resolution = 1, resolution
    sim.set_targets(*targets_c, 0)
    sim.start()
    await sleep(200)
    held = sim.box.get_held()
    assert ((held["HTG"], held["CLG"]), sim.get_problems()) == (expected_c, set())
    assert resolution is None or len(sim.writes) == 2


async def start_on_slow_trunk(sim, duration_s, has_read_multiple=False):
    """Each read request waits 26 s, as for 32 boxes' turns at 9,600 baud."""
    sim.get_read_delay_s = lambda references: 26 * (2 if has_read_multiple else len(references))
    sim.add_heartbeat(watchdog_s=300)
    sim.set_targets(*NIGHT.values())
    sim.start()
    await sleep(duration_s)


@pytest.mark.parametrize("has_read_multiple", [True, False])
@in_virtual_time
async def test_heartbeat_slow_trunk_satisfies_watchdog(sim, has_read_multiple):
    await start_on_slow_trunk(sim, 3600 if has_read_multiple else 3 * 3600, has_read_multiple)
    for index in range(70):
        sim.set_targets(15, 30 - index // 15 / 10, 0)
        assert (sim.box.get_held().get("HTG"), sim.get_heartbeat_status()) == (15, "verified")
        await sleep(60)
    assert await sim.stop()
    await sleep(600)
    assert [point.slots for point in sim.box.points.values()] == [[None] * 16] * 5


@pytest.mark.parametrize("is_same_device", [True, False])
@pytest.mark.parametrize("replaced_at_s", [400, 1200, 1500])
@in_virtual_time
async def test_runner_slow_trunk_skips_objects_replaced_mid_round(
    sim, is_same_device, replaced_at_s
):
    await start_on_slow_trunk(sim, replaced_at_s)
    if is_same_device:
        sim.box.points |= {key: Point("FREEZE-LIMIT", 7) for key in sim.box.points}
    else:
        sim.devices[ADDRESS] = Device(2002, "CHILLER")
    sim.writes.clear()
    await sleep(1200)
    await sim.kill()
    assert sim.writes == []


@in_virtual_time
async def test_heartbeat_stops_while_rounds_fail(sim):
    await start_on_slow_trunk(sim, 3600, has_read_multiple=True)
    assert sim.box.get_held() == NIGHT

    def fail_value_reads(references):
        if any(reference.name == "present-value" for reference in references):
            raise ValueError("undecodable response")
        return 0

    sim.get_read_delay_s = fail_value_reads
    await sleep(1200)
    assert sim.box.get_held() == {}
    await sim.kill()
