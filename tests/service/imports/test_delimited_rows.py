"""The CSV parser, compared with the standard library's."""

import csv
import io
import random

import pytest

from service.core.errors import InvalidError
from service.imports.formats import text as text_module
from service.imports.formats.sheet import EncodedRows, decode_cells, find_time_series_sheet
from service.imports.formats.text import iter_row_blocks


def read_rows(blocks, delimiter=","):
    rows = EncodedRows([*iter_row_blocks(blocks, delimiter)].copy)
    assert [*rows()] == [(line, decode_cells(cells)) for line, cells in rows.iter_encoded()]
    return [*rows()]


@pytest.mark.parametrize("delimiter", ",;\t §")
def test_iter_row_blocks_matches_csv_reader(delimiter, monkeypatch):
    monkeypatch.setattr(text_module, "_has_row", lambda *_: False)
    generator = random.Random(0)
    characters = [*'""  \r\n\ta1!é\xa0\0,', "\r\n", *[delimiter] * 3]
    for _ in range(2000):
        text = "".join(generator.choices(characters, k=generator.randrange(24)))
        lines = io.StringIO(text, newline="")
        reader, line, expected = (
            csv.reader(lines, delimiter=delimiter, skipinitialspace=True),
            1,
            [],
        )
        for cells in reader:
            expected += [(line, cells)] if any(map(str.strip, cells)) else []
            line = reader.line_num + 1
        size = generator.randrange(1, 24)
        blocks = [text[start : start + size] for start in range(0, len(text), size)]
        assert read_rows(blocks, delimiter) == expected, ascii(text)


@pytest.mark.parametrize("block_size", [7, 500, 10**6])
def test_find_time_series_sheet_skips_dated_preamble_across_blocks(block_size):
    preamble = [f"Point {index},started,2026-06-01,{index}" for index in range(40)]
    table = [[f"2026-07-01 {index // 60}:{index % 60:02}", f"{index}"] for index in range(400)]
    lines = [*preamble, "Time,kW,Note", *(f"{time}, {value} ," for time, value in table)]
    lines[-1] = lines[-1].removesuffix(",")
    text = "\n".join(lines)
    texts = [text[start : start + block_size] for start in range(0, len(text), block_size)]
    sheet = find_time_series_sheet(EncodedRows([*iter_row_blocks(texts, ",")].copy))
    assert sheet.header == ["Time", "kW", "Note"]
    assert sheet.sample == [(*cells, "") for cells in table[:300]]
    rows = [
        row for numbers, cells in sheet.iter_blocks() for row in zip(numbers, *cells, strict=True)
    ]
    assert rows == [(line, time, f"{kw} ", "") for line, (time, kw) in enumerate(table, 42)]


def test_iter_row_blocks_drops_dos_end_of_file():
    assert read_rows(["a,b\r\n1,2\x1a"]) == [(1, ["a", "b"]), (2, ["1", "2"])]


@pytest.mark.parametrize(
    ("start", "block", "count", "expected"),
    [
        ('a,"', "2026-07-01,1\n", 2, "Row 2 runs on"),
        ('a,"', "2026-07-01,1\n" * 20_000, 10**6, "Row 2 has a cell of over"),
        ("a,", "x" * 2**18, 1, "Row 2 has a cell of over"),
        ("", "1," * 2**17, 10**6, "millions of characters"),
    ],
    ids=["unclosed", "unclosed_in_long_file", "long_cell", "long_line"],
)
def test_iter_row_blocks_rejects_oversized_row(start, block, count, expected):
    with pytest.raises(InvalidError, match=expected):
        read_rows([f"a,b\n{start}", *[block] * count])
