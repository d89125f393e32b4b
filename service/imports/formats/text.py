"""Parses text as CSV or Project Haystack Zinc.

CSV is split by a kernel, since `csv.reader` makes a string of every cell, which would take a third
of a wide import's time.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from io import StringIO
from itertools import chain, compress, islice, pairwise, takewhile

import numpy as np
from numpy.typing import NDArray

from building_models.arrays import Indices, Mask
from service.imports import limits
from service.imports.errors import make_file_error
from service.imports.formats.sheet import (
    CELL_END,
    ROW_END,
    Row,
    RowBlock,
    decode_cells,
    find_date_index,
)
from service.imports.formats.time_formats import is_date_like
from service.imports.formats.upload import MAX_LINE_LENGTH, make_long_line_error
from solver.compiled import kernel

_DELIMITERS = "\t;|,"  # Commas come last, since they also turn up in numbers and dates.
_PROSE = re.compile(r"^\d\d?[.)] |^[^,]*(, [^,]*)+$")  # a numbered note, or a list of words
_SAMPLE_LINES = 400
_MAX_CELL_LENGTH = 2**17
_PRINTABLE = range(ord("!"), ord("~") + 1)
_DELIMITER_SUBSTITUTE = b"\xfd"  # never in UTF-8
_CELL_END, _ROW_END, _QUOTE, _SPACE, _TAB, _CR, _LF = CELL_END + ROW_END + b'" \t\r\n'
_SAMPLE_CELLS = 30
ZINC_START = re.compile(r'\s*ver:"\d')
_STRING = r'"((?:[^"\\]|\\.)*+)"'
_CELL = re.compile(r'(?:^|,)((?:"(?:[^"\\]|\\.)*+"|[^,])*+)')
_ZINC_LITERALS = {"N": "", "NA": "", "T": "true", "F": "false"}


def find_delimiter(head: str, lines: Iterable[str]) -> str:
    """Return the delimiter that yields most data rows. `head` is the start of `lines`.

    `csv.Sniffer` fails on titles and decimal commas.
    """
    if declared := re.match(r'"?sep=([^"\w\r\n])"?[^\S\r\n]*(?:[\r\n]|$)', head, re.I):
        return declared[1]
    if len(present := [delimiter for delimiter in _DELIMITERS if delimiter in head]) == 1:
        return present[0]
    buffer = StringIO()
    buffer.writelines(
        takewhile(lambda _: buffer.tell() < MAX_LINE_LENGTH, islice(lines, _SAMPLE_LINES))
    )
    start = buffer.getvalue()

    def score_delimiter(delimiter: str) -> tuple[int, int]:
        if delimiter not in start:
            return 0, 0
        rows = _split_rows(_encode_text(start), delimiter, True, 1)[0].split_rows()
        widths = Counter(filter(None, (text.count(CELL_END) for text in rows)))
        dated = sum(find_date_index(decode_cells(text, _SAMPLE_CELLS)) is not None for text in rows)
        return dated, max(widths.values(), default=0)

    scores = {delimiter: score_delimiter(delimiter) for delimiter in _DELIMITERS}
    # '1.7.2026,5' is a date and a number, so commas must not win on dates alone.
    max_row_count = max(rows for _, rows in scores.values())
    candidates = [
        delimiter for delimiter in _DELIMITERS if 2 * scores[delimiter][1] >= max_row_count
    ]
    return max(candidates, key=lambda delimiter: scores[delimiter])


def iter_row_blocks(texts: Iterable[str], delimiter: str) -> Iterator[RowBlock]:
    """Yield the non-blank rows of the concatenated `texts`."""
    first_line, width, remainder = 1, 2, b""
    for text, next_text in pairwise(chain(texts, [None])):
        data = remainder + _encode_text(text or "")
        if next_text is None:
            data = data.rstrip(b"\x1a")  # DOS ends a file with this character.
        is_too_long = len(remainder) > MAX_LINE_LENGTH
        block, is_multiline, first_line, remainder = _split_rows(
            data, delimiter, next_text is None or is_too_long, first_line
        )
        if not len(block.numbers) and not is_too_long:
            continue
        widths = np.maximum.accumulate(np.concatenate([[width], block.cell_counts]))
        if not is_too_long:
            limits.POINTS.check_count((width := widths[-1]) - 1)
        sizes = block.offsets[1:] - block.offsets[:-1]
        is_long = (sizes > _MAX_CELL_LENGTH) & (sizes <= MAX_LINE_LENGTH)
        for index in (is_multiline | is_long).nonzero()[0].tolist():
            [(line, cells)] = block.slice_rows(index, index + 1).decode_rows()
            _validate_row(line, cells, delimiter, widths[index + 1])
        if is_too_long:
            raise make_long_line_error()
        yield _drop_blank_rows(block)


def _drop_blank_rows(block: RowBlock) -> RowBlock:
    """Drop the rows of Unicode white space, and a first line that declares the delimiter."""
    first_bytes = np.frombuffer(block.text, np.uint8)[block.offsets[:-1]]
    has_data = (first_bytes >= _PRINTABLE.start) & (first_bytes < _PRINTABLE.stop)
    has_data[0] &= not (is_declared := block.numbers[0] == 1 and block.text.startswith(b"sep="))
    if has_data.all():
        return block
    rows = block.split_rows()
    for index in np.flatnonzero(~has_data)[int(is_declared) :].tolist():
        has_data[index] = bool(rows[index].replace(CELL_END, b"").decode().strip())
    text = ROW_END.join([*compress(rows, has_data.tolist()), b""])
    return RowBlock.from_text(block.numbers[has_data], block.cell_counts[has_data], text)


def _encode_text(text: str) -> bytes:
    return text.encode(errors="replace")


def _validate_row(line: int, cells: list[str], delimiter: str, width: int) -> None:
    remedy = "Close the quotation mark that it opens."
    if any(len(cell) > _MAX_CELL_LENGTH for cell in cells):
        detail = f"Row {line} has a cell of over {_MAX_CELL_LENGTH:,} characters."
        raise make_file_error(detail, remedy)
    if any(_has_row(cell, delimiter, width) for cell in cells):
        raise make_file_error(f"Row {line} runs on into the rows below it.", remedy)


def _has_row(cell: str, delimiter: str, width: int) -> bool:
    """Return whether a multi-line cell contains a table row, as after an unclosed quote."""
    return any(
        is_date_like(line.partition(delimiter)[0])
        or (line.count(delimiter) >= width - 1 and not _PROSE.search(line))
        for line in cell.splitlines()[1:]
        if delimiter in line
    )


def _split_rows(
    text: bytes, delimiter: str, is_complete: bool, first_line: int
) -> tuple[RowBlock, Mask, int, bytes]:
    """Split UTF-8 `text`, which starts at `first_line`.

    Return its rows, a mask of the multi-line ones, and the line and text of an incomplete row.
    """
    if not delimiter.isascii():  # The kernel compares one byte.
        text = text.replace(delimiter.encode(), _DELIMITER_SUBSTITUTE)
    byte = ord(delimiter if delimiter.isascii() else _DELIMITER_SUBSTITUTE)
    output, records = np.empty(len(text) + 1, np.uint8), np.empty((len(text) // 2 + 1, 3), np.int64)
    row_count, line_count, length, output_length = _tokenize_rows(
        np.frombuffer(text, np.uint8), byte, is_complete, output, records
    )
    cells = output[:output_length].tobytes().replace(_DELIMITER_SUBSTITUTE, delimiter.encode())
    lines, last_lines, cell_counts = records[:row_count].T
    block = RowBlock.from_text(lines + first_line, cell_counts.copy(), cells)
    return block, last_lines > lines, first_line + line_count, text[length:]


@kernel
def _tokenize_rows(
    text: NDArray[np.uint8],
    delimiter: int,
    is_complete: bool,
    output: NDArray[np.uint8],
    records: Indices,
) -> tuple[int, int, np.int64, np.int64]:
    """Copy the cells to `output`, as `csv.reader` reads them with `skipinitialspace`.

    Blank rows are skipped. `records` gets each row's first line, last line and cell count.
    Return the counts of rows, of consumed lines and bytes, and of bytes in `output`.
    """
    size, one = np.uint64(len(text)), np.uint64(1)
    position = end = np.uint64(0)  # An unsigned index needs no check for wraparound.
    row_count = line = 0
    while position < size:
        row_position, start, first_line = position, end, line
        cell_count, is_cell_start = 1, True
        while position < size:
            byte = text[position]
            if byte > _QUOTE or not (
                byte in (_CR, _LF) or (is_cell_start and byte in (_SPACE, _QUOTE))
            ):
                is_cell_start = byte == delimiter
                output[end] = byte | (_CELL_END * is_cell_start)  # A branch would be mispredicted.
                cell_count += is_cell_start
                end += one
            elif byte == _QUOTE:
                is_cell_start = False
                while (position := position + one) < size:
                    byte = text[position]
                    if byte == _QUOTE:
                        if position + one == size or text[position + one] != _QUOTE:
                            break
                        position += one
                    elif byte == _CR or (byte == _LF and text[position - one] != _CR):
                        line += 1
                    output[end] = byte
                    end += one
            elif byte != _SPACE:
                break
            position += one
        if position + one >= size and not is_complete:  # LF may follow a final CR.
            return row_count, first_line, np.int64(row_position), np.int64(start)
        for index in range(start, end):
            if output[index] not in (_CELL_END, _SPACE, _TAB):
                records[row_count, 0], records[row_count, 1] = first_line, line
                records[row_count, 2], output[end] = cell_count, _ROW_END
                row_count += 1
                end += one
                break
        else:
            end = start
        is_crlf = position + one < size and text[position] == _CR and text[position + one] == _LF
        position += one + np.uint64(is_crlf)
        line += 1
    return row_count, line, np.int64(size), np.int64(end)


def iter_zinc_rows(lines: Iterable[str]) -> Iterator[Row]:
    """The first line describes the grid, and the second its columns."""
    nonblank_lines = ((row, line.strip()) for row, line in enumerate(lines, 1) if line.strip())
    for index, (row, line) in enumerate(nonblank_lines):
        cells = [cell.strip() for cell in _CELL.findall(line)]
        if index == 1:
            yield row, [_parse_zinc_header(cell) for cell in cells]
        elif index:
            yield row, [_parse_zinc_value(cell) for cell in cells]


def _parse_zinc_header(column: str) -> str:
    """Return 'name (unit)' for a column such as `v0 id:@p:r:1 "VAV-1 Zone Temp" unit:"°F"`."""
    match = re.search(rf"\b(?:dis:|id:@\S+ ){_STRING}", column) or re.search(r"\bid:@(\S+)", column)
    name = match[1] if match else column.partition(" ")[0]
    unit = re.search(rf"\bunit:{_STRING}", column)
    return _unescape_zinc(f"{name} ({unit[1]})" if unit else name)


def _parse_zinc_value(cell: str) -> str:
    if text := re.fullmatch(rf"(?:@\S+ )?{_STRING}", cell):
        return _unescape_zinc(text[1])
    return _ZINC_LITERALS.get(cell, re.sub(r"(?<=\d)_(?=\d)", "", cell))


def _unescape_zinc(text: str) -> str:
    def decode_escape(match: re.Match[str]) -> str:
        return chr(int(match[1], 16)) if match[1] else match[2]

    text = re.sub(r"\\(?:u([0-9a-fA-F]{4})|(.))", decode_escape, text)
    return text.encode(errors="replace").decode()
