"""Converts a block of cells to floats at once, where they are plain decimals such as -12.5."""

from collections.abc import Sequence
from math import nan

import numpy as np
from numpy.typing import NDArray

from building_models.arrays import Array, Mask
from service.imports.formats.sheet import CELL_END, ROW_END
from solver.compiled import kernel

_MAX_DIGITS = 15  # Such an integer is an exact float, so one division rounds as `float` does.
_POWERS_OF_TEN = np.array([10**count for count in range(_MAX_DIGITS + 1)], np.float64)
_CELL_END, _ROW_END, _MINUS, _ZERO, _NINE = CELL_END + ROW_END + b"-09"


def parse_plain_decimals(rows: Sequence[bytes], width: int, mark: str) -> tuple[Array, Mask]:
    """Return the values of the encoded `rows`, and a mask of the cells that were not parsed.

    Both have shape (width + 1, rows). The last index masks the rows with text beyond `width`.
    `mark` is the decimal mark. An empty or absent cell is parsed as NaN.
    """
    text = np.frombuffer(ROW_END.join([*rows, b""]), np.uint8)
    integers, divisors = np.empty((2, width + 1, len(rows)))
    _split_decimals(text, ord(mark), integers, divisors)
    # Divide here, since a kernel may multiply by the reciprocal, which rounds differently.
    return np.divide(integers, divisors, out=integers), np.isnan(divisors)


@kernel
def _split_decimals(text: NDArray[np.uint8], mark: int, integers: Array, divisors: Array) -> None:
    """Write each cell as integer / divisor. The divisor is NaN if the cell is not plain."""
    width, one = len(integers) - 1, np.uint64(1)
    position = np.uint64(0)  # An unsigned index needs no check for wraparound.
    for row in range(integers.shape[1]):
        column, has_extra_text = 0, False
        while True:
            start, is_negative = position, text[position] == _MINUS
            position += np.uint64(is_negative)
            integer, digit_count, decimal_count = np.int64(0), 0, 0
            while _ZERO <= text[position] <= _NINE:
                integer = 10 * integer + (text[position] - _ZERO)
                digit_count += 1
                position += one
            if text[position] == mark:
                position += one
                while _ZERO <= text[position] <= _NINE:
                    integer = 10 * integer + (text[position] - _ZERO)
                    decimal_count += 1
                    position += one
            is_plain = 0 < digit_count + decimal_count <= _MAX_DIGITS
            while text[position] < _ROW_END:
                is_plain = False
                position += one
            if column >= width:
                has_extra_text |= bool(position > start)
            elif is_plain:
                divisor = _POWERS_OF_TEN[decimal_count]
                integers[column, row] = integer
                divisors[column, row] = -divisor if is_negative else divisor
            else:
                integers[column, row] = nan
                divisors[column, row] = nan if position > start else 1
            column += 1
            position += one
            if text[position - one] != _CELL_END:
                break
        for absent_column in range(min(column, width), width + 1):
            integers[absent_column, row], divisors[absent_column, row] = nan, 1
        divisors[width, row] = nan if has_extra_text else 1
