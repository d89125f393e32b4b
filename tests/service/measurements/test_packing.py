"""The stored forms of readings."""

from functools import reduce

import numpy as np
import pytest

from building_models.documents import Building
from building_models.documents.example_office import build_example_building
from building_models.site.site import resolve
from building_models.units import CELSIUS, CFM, FAHRENHEIT
from service.measurements.dense_rows import decode_values, encode_values
from service.measurements.packing import (
    EncodedColumn,
    build_reading,
    has_any_field,
    merge_values,
    pack_block,
    pack_posted_reading,
    pack_reading,
    unpack_readings,
    unpack_table,
    unpack_values,
)
from tests.service.stored import pack_array_reading

RANDOM_VALUES = np.random.default_rng(0).uniform(-90, 90, 1000)


@pytest.mark.parametrize(
    ("values", "unit", "width"),
    [
        (FAHRENHEIT.scale_to_si(RANDOM_VALUES.round(2)).round(10), FAHRENHEIT, 2),
        (CFM.scale_to_si(10 * RANDOM_VALUES.round(3)).round(10), CFM, 3),
        (RANDOM_VALUES.round(10), FAHRENHEIT, 6),
        (RANDOM_VALUES, CELSIUS, 8),
        ([127, -127, 0], CELSIUS, 1),
        ([-128], CELSIUS, 2),
        ([*[1] * 201, 0.25, *[1] * 200], CELSIUS, 1),
        ([1e12, 1e-10], CELSIUS, 8),
        ([], CELSIUS, 1),
    ],
)
def test_encode_values_is_lossless(values, unit, width):
    values = np.append(values, np.nan)
    encoding, data = encode_values(values, unit)
    assert (encoding.width, len(data)) == (width, width * len(values))
    np.testing.assert_array_equal(decode_values(encoding, data), values)
    column = EncodedColumn(("site_kw", None), encoding, np.arange(len(values)), data)
    block = pack_block(np.arange(len(values)), np.isfinite(values).astype(int), [column])
    np.testing.assert_array_equal(unpack_table(block.packed, block.sensors)[0][:, 0], values[:-1])


def test_pack_block_stores_dense_and_sparse_rows():
    series = {("temp_c", f"z{index}"): {0: 20.5 + index} for index in range(6)}
    series |= {("running", "ahu"): {0: 1, 1: 0, 2: np.nan}, ("site_kw", None): {0: np.pi, 3: -7}}
    columns = []
    for sensor, points in series.items():
        encoding, data = encode_values(np.array([*points.values()], float), CELSIUS)
        columns.append(EncodedColumn(sensor, encoding, np.array([*points]), data))
    block = pack_block(np.arange(4.0), np.array([8, 1, 0, 1]), columns)
    zones = {f"z{index}": {"temp_c": 20.5 + index} for index in range(6)}
    assert [*map(unpack_values, block.packed)] == [
        {"zones": zones, "air_handlers": {"ahu": {"running": True}}, "site_kw": np.pi},
        {"air_handlers": {"ahu": {"running": False}}},
        {"site_kw": -7},
    ]
    assert [(item.time.second, item.powers_kw) for item in block.iter_readings()] == [
        (0, {"site_kw": np.pi}),
        (1, {}),
        (3, {"site_kw": -7}),
    ]
    assert [has_any_field(packed, "site_kw") for packed in block.packed] == [True, False, True]
    assert not has_any_field(block.packed[0], "occupancy")


def test_unpack_table_reads_forms_of_schema_0019():
    runs = [[["temp_c", "flow_kg_s"], ["a", "b"]], [["site_kw"], [None]]]
    array_row = pack_array_reading(runs, [21.5, 22, 0.3, np.nan, 80])
    values = {"zones": {"a": {"temp_c": 21.5, "flow_kg_s": 0.3}, "b": {"temp_c": 22}}}
    assert unpack_values(array_row) == values | {"site_kw": 80}
    rows = [array_row, pack_reading(None, values).packed]
    table, counts = unpack_table(rows, [("site_kw", None), ("temp_c", "b")])
    np.testing.assert_array_equal(table, [[80, 22], [np.nan, 22]])
    assert counts.tolist() == [4, 3]


SITE = resolve(Building.model_validate(build_example_building()))


def draw_values(random):
    """Return a reading of a random share of the sensors, with few or with many decimals."""
    share, decimals = random.choice([0.2, 0.9, 1]), random.choice([1, 3, 12])

    def draw_fields(*names):
        numbers = random.choice([30, 8000, 1e9]) * random.uniform(-1, 1, len(names))
        pairs = zip(names, numbers.round(decimals).tolist(), strict=True)
        return {name: number for name, number in pairs if random.random() < share}

    def draw_parts(ids, flag, *names):
        sampled_ids = [name for name in ids if random.random() < share]
        return {
            name: draw_fields(*names) | {flag: bool(random.integers(2))} for name in sampled_ids
        }

    groups = {
        "zones": draw_parts(SITE.zone_ids, "occupied", "temp_c", "co2_ppm"),
        "air_handlers": draw_parts(SITE.handler_ids, "running", "supply_temp_c"),
    }
    return draw_fields("site_kw", "gas_kw") | {k: parts for k, parts in groups.items() if parts}


def test_pack_posted_reading_is_lossless_in_either_form():
    random = np.random.default_rng(0)
    readings = [draw_values(random) for _ in range(200)]
    rows = [pack_posted_reading(SITE, None, values).packed for values in readings]
    assert {row[0] for row in rows} == {1, 2}
    assert [*map(unpack_values, rows)] == readings


def test_unpack_readings_merges_layers_in_the_order_of_a_later_site():
    random, document = np.random.default_rng(1), build_example_building()
    document["zones"][0]["id"] = "renamed"
    document["zones"].reverse()
    site = resolve(Building.model_validate(document | {"walls": []}))
    stacks = [[draw_values(random) for _ in range(random.integers(1, 4))] for _ in range(50)]
    stacks += stacks[-1:] * 3
    rows = [(0, [pack_posted_reading(SITE, 0, v).packed for v in stack]) for stack in stacks]
    np.testing.assert_equal(
        [vars(reading) for reading in unpack_readings(site, rows)],
        [vars(build_reading(site, 0, reduce(merge_values, stack))) for stack in stacks],
    )
