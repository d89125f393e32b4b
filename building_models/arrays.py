"""Array type aliases and small array helpers."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]
type Indices = NDArray[np.int64]
type Mask = NDArray[np.bool_]


class ArrayType(NamedTuple):
    """The type of an argument of a `checked_kernel`."""

    dtype: Any
    ndim: int
    is_output: bool = False  # It is C-contiguous and writable. An input may be any view.


Column = Annotated[Array, ArrayType(np.float64, 1)]
Table = Annotated[Array, ArrayType(np.float64, 2)]
MaskColumn = Annotated[Mask, ArrayType(np.bool_, 1)]
MaskTable = Annotated[Mask, ArrayType(np.bool_, 2)]
OutputTable = Annotated[Array, ArrayType(np.float64, 2, is_output=True)]
OutputTables = Annotated[Array, ArrayType(np.float64, 3, is_output=True)]
OutputMask = Annotated[Mask, ArrayType(np.bool_, 2, is_output=True)]
OutputMasks = Annotated[Mask, ArrayType(np.bool_, 3, is_output=True)]


def expand_array(values: Any, shape: tuple[int, ...], dtype: type = np.float64) -> Any:
    """Return `values` if it has `shape` and `dtype`, or else a broadcast copy."""
    array: Any = np.asarray(values, dtype)
    return array if array.shape == shape else np.full(shape, array, dtype)


def fill_nan(values: Array, fallback: Array | float) -> Array:
    """Return `values` with NaN replaced by `fallback`."""
    return np.where(np.isnan(values), fallback, values)


def freeze_array[Values: np.ndarray](values: Values) -> Values:
    """Make `values` read-only, for a result that a cache shares among its callers."""
    values.flags.writeable = False
    return values


def clip_array(values: Array | float, low: Array | float, high: Array | float) -> Array:
    """Equivalent to `np.clip`, and twice as fast on arrays of a building's size."""
    result: Array = np.minimum(np.maximum(values, low), high)
    return result


def is_near(values: Array, others: Array, rtol: float = 1e-5) -> Mask:
    """Equivalent to `np.isclose` for finite values, and four times as fast."""
    return np.abs(values - others) <= 1e-8 + rtol * np.abs(others)


def compute_latch(begins: Mask, ends: Mask) -> Mask:
    """Return a set-dominant latch along (rows, steps): set by `begins` and reset by `ends`."""
    step_numbers = np.arange(1, begins.shape[1] + 1)
    last_set, last_reset = (
        np.maximum.accumulate(mask * step_numbers, axis=1) for mask in (begins, ends)
    )
    return np.asarray((last_set >= last_reset) & (last_set > 0))


def reindex_rows(rows: Array, ids: Sequence[str], target_ids: Sequence[str]) -> Array:
    """Reorder `rows` from `ids` to `target_ids`, with NaN for an id that is not in `ids`."""
    if ids == target_ids:
        return rows
    position = {name: index for index, name in enumerate(ids)}
    padded = np.concatenate([rows, np.full((1, *rows.shape[1:]), np.nan)])
    return padded[[position.get(name, -1) for name in target_ids]]
