"""The stored form of arrays: explicit, versioned, compact and lossless.

Format 1 is one byte (1) and then a zlib stream of: the header's length (uint32), the header
(JSON: `notes`, and `arrays` as [name, shape, number of exceptions]), and each array in turn.
An array is its values in millionths, as differences (int64, zigzag, in eight byte planes),
then the positions (uint32) and values (float64) of those that millionths cannot hold exactly.
With a null number of exceptions it is plain float64 in byte planes. All is little-endian.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import orjson
from isal import isal_zlib as zlib  # The same streams, several times faster.
from numpy.typing import ArrayLike, NDArray

from building_models.arrays import Array, Indices
from building_models.compiled import exact_kernel
from solver.compiled import formula

FORMAT = 1  # Format 2 is in `service/measurements/dense_rows.py`.
_SCALE = 1e6
_MAX_SCALED_VALUE = 1e12  # Millionths of anything larger would overflow.


def pack_arrays(arrays: Mapping[str, ArrayLike], notes: Any = None) -> bytes:
    """Serialize named numeric `arrays`, with any JSON value as `notes`."""
    float_arrays = [np.asarray(array, dtype="<f8") for array in arrays.values()]
    # At most half of an array's values are exceptions, of 12 bytes each.
    body, offset, listing = np.empty(14 * sum(a.size for a in float_arrays), np.uint8), 0, []
    for name, array in zip(arrays, float_arrays, strict=True):
        values = array.ravel()
        exceptions = _encode_array(values, values.view(np.int64), body, offset)
        listing.append((name, array.shape, None if exceptions < 0 else exceptions))
        offset += 8 * len(values) + 12 * max(exceptions, 0)
    header = orjson.dumps({"notes": notes, "arrays": listing})
    content = b"".join([len(header).to_bytes(4, "little"), header, body[:offset].data])
    return bytes([FORMAT]) + zlib.compress(content, 1)


def unpack_arrays(packed: bytes) -> tuple[dict[str, Array], Any]:
    """Return the arrays and notes given to `pack_arrays`."""
    header, content, offset = _decompress(packed)
    body, arrays = np.frombuffer(content, np.uint8), {}
    for name, shape, exceptions in header["arrays"]:
        arrays[name] = values = np.empty(shape)
        count = -1 if exceptions is None else exceptions
        offset = _decode_array(values.ravel(), values.ravel().view(np.int64), body, offset, count)
        if offset < 0:
            raise ValueError(f"The stored array {name!r} is truncated or corrupt.")
    return arrays, header["notes"]


def unpack_notes(packed: bytes) -> Any:
    return _decompress(packed)[0]["notes"]


def _decompress(packed: bytes) -> tuple[dict[str, Any], bytes, int]:
    """Return the header, the whole content, and the offset of its first array."""
    if packed[0] != FORMAT:
        raise ValueError(f"Stored format {packed[0]} needs a newer zoneflow than this one.")
    content = zlib.decompress(packed[1:])
    offset = 4 + int.from_bytes(content[:4], "little")
    return orjson.loads(content[4:offset]), content, offset


def contains_any_name(packed: bytes, *names: str) -> bool:
    """Return False only if no array or note has any of `names`. Much faster than unpacking."""
    if packed[0] != FORMAT:
        return True
    content = zlib.decompress(packed[1:])
    return any(orjson.dumps(name) in content for name in names)


@exact_kernel(np.empty(0), np.empty(0, np.int64), np.empty(0, np.uint8), 0)
def _encode_array(values: Array, bits: Indices, body: NDArray[np.uint8], offset: int) -> int:
    """Write `values` to `body[offset:]`. Return the exception count, or -1 for plain float64."""
    size, exceptions = len(values), 0
    for index in range(size):
        exceptions += _scale_value(values[index]) / _SCALE != values[index]
    if 2 * exceptions > size:
        for index in range(size):
            _write_word(body, offset + index, size, 8, bits[index])
        return -1
    positions, number, previous = offset + 8 * size, 0, np.int64(0)
    for index in range(size):
        scaled = _scale_value(values[index])
        difference, previous = np.int64(scaled) - previous, np.int64(scaled)
        # Small steps of either sign get high bytes of zero.
        _write_word(body, offset + index, size, 8, (difference << 1) ^ (difference >> 63))
        if scaled / _SCALE != values[index]:
            _write_word(body, positions + 4 * number, 1, 4, np.int64(index))
            _write_word(body, positions + 4 * exceptions + 8 * number, 1, 8, bits[index])
            number += 1
    return int(exceptions)


@formula
def _scale_value(value: float) -> float:
    return float(np.rint(value * _SCALE)) if abs(value) < _MAX_SCALED_VALUE else 0.0


@formula
def _write_word(body: NDArray[np.uint8], offset: int, stride: int, count: int, word: Any) -> None:
    for byte in range(count):
        body[offset + byte * stride] = (word >> 8 * byte) & 255


@exact_kernel(np.empty(0), np.empty(0, np.int64), np.frombuffer(b"", np.uint8), 0, 0)
def _decode_array(
    values: Array, bits: Indices, body: NDArray[np.uint8], offset: int, exceptions: int
) -> int:
    """Fill `values` from `body[offset:]`. Return the next offset, or -1 if it is out of bounds.

    `bits` is an integer view of `values`. `exceptions` is negative for plain float64.
    """
    size, total = len(values), 0
    positions = offset + 8 * size
    end = positions + 12 * exceptions if exceptions > 0 else positions
    if exceptions > size or end > len(body):
        return -1
    for index in range(size):
        word = _read_word(body, offset + index, size, 8)
        if exceptions < 0:
            bits[index] = word
        else:
            total += (word >> 1) ^ -(word & 1)
            values[index] = total / _SCALE
    for number in range(exceptions):
        index = _read_word(body, positions + 4 * number, 1, 4)
        if index >= size:
            return -1
        bits[index] = _read_word(body, positions + 4 * exceptions + 8 * number, 1, 8)
    return end


@formula
def _read_word(body: NDArray[np.uint8], offset: int, stride: int, byte_count: int) -> Any:
    word = np.int64(0)
    for byte in range(byte_count):
        word |= np.int64(body[offset + byte * stride]) << 8 * byte
    return word
