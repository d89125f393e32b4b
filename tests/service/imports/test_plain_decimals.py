"""Block conversion of cells, compared with the conversion of single cells."""

import numpy as np
import pytest

from service.imports.formats.number_formats import read_number
from service.imports.formats.plain_decimals import parse_plain_decimals
from service.imports.formats.sheet import encode_cells


def parse_rows(rows, width, mark):
    values, is_unparsed = parse_plain_decimals([*map(encode_cells, rows)], width, mark)
    return values[:width].T, is_unparsed[:width].T


@pytest.mark.parametrize("mark", ".,")
def test_parse_plain_decimals_matches_read_number(mark):
    random, cells = np.random.default_rng(0), ["0", "-0", "007", f"5{mark}", f"-{mark}5", ""]
    for digit_count in random.integers(1, 16, 2994):
        digits = "".join(random.choice(list("0123456789"), digit_count))
        index = random.integers(digit_count + 1)
        cells.append(f"{random.choice(['', '-'])}{digits[:index]}{mark}{digits[index:]}")
    values, is_unparsed = parse_rows([cells[:1500], cells[1500:]], 1500, mark)
    assert values.shape == (2, 1500)
    assert not is_unparsed.any()
    np.testing.assert_array_equal(values.ravel(), [read_number(cell, mark)[0] for cell in cells])


@pytest.mark.parametrize(
    "cell",
    ["-", ".", "1.2.3", "1,5", "1-", "--1", "1e3", "1 ", "72 °F", "½", "\ud800", "1\0", "9" * 16],
    ids=ascii,
)
def test_parse_plain_decimals_leaves_other_cells_unparsed(cell):
    values, is_unparsed = parse_rows([["1", cell], ["2", "3"]], 2, ".")
    assert is_unparsed.tolist() == [[False, True], [False, False]]
    assert values[~is_unparsed].tolist() == [1, 2, 3]


def test_parse_plain_decimals_pads_short_rows_and_masks_long_rows():
    rows = [["1"], ["2", "3", "", ""], ["4", "5", "", "6"]]
    values, is_unparsed = parse_plain_decimals([*map(encode_cells, rows)], 2, ".")
    np.testing.assert_array_equal(values[:2], [[1, 2, 4], [np.nan, 3, 5]])
    assert np.argwhere(is_unparsed).tolist() == [[2, 2]]


def test_import_missing_marker_with_decimal_comma(importer):
    file = "Time;USD/kWh\n2026-07-13 00:00;0,25\n2026-07-13 01:00;-7,5\n2026-07-13 02:00;0,5"
    assert importer.import_file(file, missing="-7,5")["columns"][0]["missing"] == 1


def test_import_error_names_row_of_first_unparsed_cell(importer):
    cells = ["0.25", "", "n/a", "0.5", "broken", "broken"]
    rows = [f"2026-07-13 0{hour}:00,{cell}" for hour, cell in enumerate(cells)]
    detail = importer.expect_error("\n".join(["Time,USD/kWh", *rows]))["detail"]
    assert "Row 6 has 'broken'" in detail
