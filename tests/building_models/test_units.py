"""Every unit that converts, against known values (NIST SP 811, with air at 1.2 kg/m3)."""

import numpy as np
import pytest

from building_models.units import DISPLAY_UNITS, UNITS

# (quantity, unit name): (value, the same in SI)
KNOWN_CONVERSIONS = {
    ("temperature", "degF"): (212, 100),
    ("temperature", "K"): (293.15, 20),
    ("temperature", "0.1 degC"): (215, 21.5),
    ("flow", "kg/h"): (7200, 2),
    ("flow", "m3/h"): (3000, 1),
    ("flow", "m3/s"): (1, 1.2),
    ("flow", "L/s"): (500, 0.6),
    ("flow", "cfm"): (1000, 0.5663369),
    ("power", "W"): (1500, 1.5),
    ("power", "MW"): (2, 2000),
    ("power", "Btu/h"): (12_000, 3.516853),
    ("power", "MBH"): (12, 3.516853),
    ("power", "Wh"): (250, 0.25),
    ("power", "MWh"): (3, 3000),
    ("sun", "kW/m2"): (0.8, 800),
    ("sun", "Btu/h/ft2"): (100, 315.4591),
    ("sun", "kWh/m2"): (0.5, 500),
    ("sun", "J/m2"): (7200, 2),
    ("sun", "MJ/m2"): (3.6, 1000),
    ("percent", "fraction"): (0.4, 40),
    ("pressure", "kPa"): (0.25, 250),
    ("pressure", "inwc"): (2, 498.1778),
    ("state", "1 off 2 on"): (2, 1),
    ("state", "1 on 2 off"): (1, 1),
    ("area", "ft2"): (100, 9.290304),
    ("temp", "degF"): (-40, -40),
    ("tempDifference", "F"): (9, 5),
    ("discomfort", "F"): (18, 10),
    ("heat", "MBH"): (1, 0.2930711),
    ("gas", "therms"): (1, 29.30711),
    ("perGas", "1/therm"): (2.930711, 0.1),
    ("perDegree", "1/F"): (5, 9),
    ("perDiscomfort", "1/F/h"): (5, 9),
    ("capacity", "Btu/F"): (1, 1.899101),
    ("conductance", "Btu/h/F"): (1000, 0.5275280),
    ("outdoorAir", "cfm"): (1, 0.4719474),
    ("outdoorAirByArea", "cfm/ft2"): (1, 5.08),
}
CONVERTING_UNITS = {
    (quantity, unit.name): unit
    for quantity, units in UNITS.items()
    for unit in units.values()
    if (unit.scale, unit.zero) != (1, 0)
} | {(quantity, us[2].name): us[2] for quantity, (_, us) in DISPLAY_UNITS.items() if us}


@pytest.mark.parametrize("key", sorted(KNOWN_CONVERSIONS | CONVERTING_UNITS), ids=":".join)
def test_unit_matches_known_conversion(key):
    unit, (value, si) = CONVERTING_UNITS[key], KNOWN_CONVERSIONS[key]
    assert unit.to_si(value) == pytest.approx(si, rel=1e-6)
    assert unit.from_si([float(si)]) == pytest.approx([value], rel=1e-4)
    assert unit.scale_to_si(np.array([value])) == pytest.approx([si], rel=1e-6)
    assert unit.scale_from_si(si) == pytest.approx(value, rel=1e-6)
