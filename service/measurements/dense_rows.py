"""The stored form of a reading of most sensors: a fixed-width row, which is read in blocks.

A row is one byte (2), the layout's length (uint32), the layout (zlib of JSON), and each sensor's
value. The layout has `runs` of [field, ids], and `encodings`, one `Encoding` for each sensor.
A value is a signed integer, whose minimum means missing, or with a width of 8, a float64.
All is little-endian.
"""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from building_models.arrays import Array, Indices, clip_array
from building_models.units import Unit

type Sensor = tuple[str, str | None]  # a field, and its zone or air handler
type Runs = Sequence[tuple[str, tuple[str | None, ...]]]  # each field's ids, in stored order

FORMAT = 2  # `array_codec` has format 1.
DECIMALS = 10  # enough for any sensor, and it hides the rounding of a unit conversion
_FLOAT_WIDTH, _MAX_INTEGER, _SAMPLE_SIZE = 8, 2**53, 64
_POWERS_OF_TEN = np.array([10**count for count in range(DECIMALS + 1)], np.float64)


class Encoding(NamedTuple):
    """A value is (integer / divisor - zero) * scale, rounded to `DECIMALS`."""

    width: int  # in bytes
    divisor: float = 1.0
    zero: float = 0.0
    scale: float = 1.0

    def encode_missing(self) -> bytes:
        if self.width == _FLOAT_WIDTH:
            return np.array(np.nan, "<f8").tobytes()
        return bytes(self.width - 1) + b"\x80"


_ROW_ENCODINGS = Encoding(1), Encoding(2, 100.0), Encoding(3, 1000.0), Encoding(_FLOAT_WIDTH)
_ROW_WIDTHS, _ROW_DIVISORS = np.array(_ROW_ENCODINGS[:-1]).T[:2, :, None]
_MAX_ROW_VALUE = 8000.0


def _convert_integers(
    integers: NDArray[Any], divisor: float | Array, zero: float | Array, scale: float | Array
) -> Array:
    values: Array = integers / divisor
    values -= zero
    values *= scale
    return values.round(DECIMALS, out=values)


def encode_values(values: Array, unit: Unit) -> tuple[Encoding, bytes]:
    """Encode one sensor's `values` without loss, as the decimals of the file's `unit` if they are.

    A temperature logged as 72.35 F then takes two bytes, though it is 22.4166666667 C.
    """
    is_missing = np.isnan(values)
    known = values[~is_missing] if is_missing.any() else values
    sample = known[:: len(known) // _SAMPLE_SIZE + 1, None]
    for zero, scale in dict.fromkeys([(unit.zero, unit.scale), (0.0, 1.0)]):
        integers = np.rint((sample / scale + zero) * _POWERS_OF_TEN)
        fits_sample = _convert_integers(integers, _POWERS_OF_TEN, zero, scale) == sample
        for divisor in _POWERS_OF_TEN[fits_sample.all(axis=0)].tolist():
            integers = np.rint(known * (divisor / scale) + zero * divisor)
            magnitude = max(integers.max(initial=0), -integers.min(initial=0))
            decoded = _convert_integers(integers, divisor, zero, scale)
            if magnitude < _MAX_INTEGER and np.array_equal(decoded, known):
                width = int(magnitude).bit_length() // 8 + 1
                word_type = np.dtype(f"<i{1 << (width - 1).bit_length()}")
                words = integers.astype(word_type)
                if known is not values:
                    words = np.full(len(values), -(2 ** (8 * width - 1)), word_type)
                    words[~is_missing] = integers
                low_bytes: NDArray[np.void] = np.ndarray(
                    len(words), f"V{width}", words, 0, word_type.itemsize
                )
                return Encoding(width, divisor, zero, scale), low_bytes.tobytes()
    return Encoding(_FLOAT_WIDTH), values.astype("<f8").tobytes()


def decode_values(encoding: Encoding, data: bytes) -> Array:
    """The inverse of `encode_values`."""
    if (width := encoding.width) == _FLOAT_WIDTH:
        return np.frombuffer(data, "<f8")
    words: NDArray[np.int64] = np.ndarray(len(data) // width, "<i8", bytes(8) + data, width, width)
    integers = words >> 64 - 8 * width
    values = _convert_integers(integers, *encoding[1:])
    values[integers == -(2 ** (8 * width - 1))] = np.nan
    return values


def pack_header(sensors: Iterable[Sensor], encodings: Iterable[Encoding]) -> bytes:
    """Return the bytes that precede the values in each row."""
    runs = [(field, [id_ for _, id_ in run]) for field, run in groupby(sensors, itemgetter(0))]
    layout = zlib.compress(orjson.dumps({"runs": runs, "encodings": [*map(tuple, encodings)]}))
    return bytes([FORMAT]) + len(layout).to_bytes(4, "little") + layout


def pack_row(runs: Runs, values: Array) -> bytes:
    """Return one row, with each field in the first of `_ROW_ENCODINGS` that holds its values.

    So that consecutive rows usually have the same header, a field of one sensor is a float64.
    """
    is_missing, limits = np.isnan(values), 2 ** (8 * _ROW_WIDTHS - 1)
    integers = np.rint(clip_array(values, -_MAX_ROW_VALUE, _MAX_ROW_VALUE) * _ROW_DIVISORS)
    fits = (abs(integers) < limits) & (_convert_integers(integers, _ROW_DIVISORS, 0, 1) == values)
    counts = np.array([len(ids) for _, ids in runs])
    field_fits = np.logical_and.reduceat(fits | is_missing, counts.cumsum() - counts, axis=1)
    choices = np.where(field_fits.any(axis=0) & (counts > 1), field_fits.argmax(axis=0), -1)
    header, byte_indices = _build_row_format(tuple(runs), tuple(choices.tolist()))
    words = np.where(is_missing, -limits, integers).astype("<i8")
    return header + np.frombuffer(b"".join([words, values]), np.uint8)[byte_indices].tobytes()


@lru_cache(256)
def _build_row_format(runs: Runs, choices: tuple[int, ...]) -> tuple[bytes, Indices]:
    """Return the header, and the bytes to take from a table of (encodings, sensors) words."""
    by_sensor = np.repeat(choices, [len(ids) for _, ids in runs]) % len(_ROW_ENCODINGS)
    encodings = [_ROW_ENCODINGS[choice] for choice in by_sensor.tolist()]
    words = by_sensor * len(encodings) + np.arange(len(encodings))
    is_kept = np.arange(8) < np.array([[encoding.width] for encoding in encodings])
    return pack_header(iter_sensors(runs), encodings), (8 * words[:, None] + np.arange(8))[is_kept]


def iter_sensors(runs: Runs) -> Iterator[Sensor]:
    return ((field, part) for field, ids in runs for part in ids)


def get_header(packed: bytes) -> bytes:
    return packed[: 5 + int.from_bytes(packed[1:5], "little")]


class Layout:
    """The sensors of the rows that share a header, and the decoder of their values."""

    def __init__(self, header: bytes) -> None:
        layout = orjson.loads(zlib.decompress(header[5:]))
        self.runs: Runs = [(field, tuple(ids)) for field, ids in layout["runs"]]
        widths, divisors, self._zeros, self._scales = np.array(layout["encodings"]).T.copy()
        # Each value is read as the 8 bytes that end with it, and shifted to drop those before it.
        self._offsets = (len(header) + widths.cumsum() - 8).astype(np.int64)
        self._shifts = (64 - 8 * widths).astype(np.int64)
        self._missing, self._divisors = np.iinfo(np.int64).min >> self._shifts, divisors
        self._float_indices = np.flatnonzero(widths == _FLOAT_WIDTH)
        self._row_size = int(self._offsets[-1]) + 8

    def decode_rows(self, rows: Sequence[bytes]) -> Array:
        """Return the values of `rows`, with shape (rows, sensors)."""
        shape, strides = (len(rows), self._row_size - 7), (self._row_size, 1)
        words: NDArray[np.int64] = np.ndarray(shape, "<i8", b"".join(rows), 0, strides)
        integers = words[:, self._offsets] >> self._shifts
        values = _convert_integers(integers, self._divisors, self._zeros, self._scales)
        values[integers == self._missing] = np.nan
        if len(self._float_indices):
            values[:, self._float_indices] = integers[:, self._float_indices].view("<f8")
        return values


load_layout = lru_cache(256)(Layout)
