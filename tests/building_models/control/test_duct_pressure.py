"""The duct static pressure reset, in closed loop with the benchmark's duct network."""

import pytest

from benchmarks.duct_pressure import RESETS, DuctNetwork


@pytest.mark.parametrize("rogue_count", [0, 1])
def test_compute_duct_pressure_saves_fan_energy_without_starving_boxes(rogue_count):
    network = DuctNetwork(seed=0, rogue_count=rogue_count, day_count=1)
    fixed, reset = (
        network.run_simulation(RESETS[name](network))
        for name in ("Fixed", "zoneflow, 15-minute readings")
    )
    assert reset.fan_kwh < 0.7 * fixed.fan_kwh
    assert reset.starved_percent < 0.5
