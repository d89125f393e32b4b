"""Nested tuples of arrays that share one buffer, and that kernels take as a table of offsets.

A tuple of 80 arrays takes as long to create in Python as 10 iterations, and adds 3 s to the
compilation of each kernel that unboxes it. A `Block` has two arrays, and its table is built once
for each problem shape.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from solver.planning.problem import Array, Indices

ITEM_SIZE, CACHE_LINE_ITEMS, MAX_DIMENSIONS = 8, 8, 3
_content_types: dict[type, Any] = {}  # by tuple class, which fixes each slot's dtype and rank


@dataclass(frozen=True, slots=True)
class Slot:
    """The position of an array in a buffer. One with no dimensions unpacks as a float."""

    offset: int
    shape: tuple[int, ...]
    dtype: type = np.float64

    def __len__(self) -> int:
        """Return the number of rows, so that a slot with none is false."""
        return self.shape[0]

    def truncate_rows(self, row_count: int) -> Any:
        return Slot(self.offset, (min(row_count, len(self)), *self.shape[1:]), self.dtype)


@dataclass
class Allocator:
    """Assigns slots, each on a cache line. `size` is the number of items assigned so far."""

    size: int = 0

    def reserve_slot(self, *shape: int, dtype: type = np.float64) -> Any:
        """Return a `Slot`, typed as Any so that it can stand for an array in a tuple."""
        slot = Slot(self.size, shape, dtype)
        self.size += -(-math.prod(shape) // CACHE_LINE_ITEMS) * CACHE_LINE_ITEMS
        return slot

    def reserve_slots(self, count: int, *shape: int) -> list[Any]:
        return [self.reserve_slot(*shape) for _ in range(count)]


class Block[Content](NamedTuple):
    memory: Array
    table: Indices  # for each slot, depth first: its offset and its shape
    content_type: Any  # the numba type of `Content`

    def get_view(self, slot: Any) -> Array:
        return np.ndarray(slot.shape, slot.dtype, self.memory, ITEM_SIZE * slot.offset)


class Layout[Content: tuple[Any, ...]]:
    """A named tuple with a `Slot` in place of each array, and the table that describes it."""

    def __init__(self, slots: Content) -> None:
        self.slots = slots
        padding = (0,) * MAX_DIMENSIONS
        rows = [
            (slot.offset, *(slot.shape + padding)[:MAX_DIMENSIONS]) for slot in _iter_slots(slots)
        ]
        self._table = np.array(rows, np.int64).ravel()
        if type(slots) not in _content_types:
            _content_types[type(slots)] = _infer_type(slots)
        self._content_type = _content_types[type(slots)]

    def bind_memory(self, memory: Array) -> Block[Content]:
        """Return the block in `memory`, which must extend past every slot."""
        return Block(memory, self._table, self._content_type)


def _iter_slots(node: Any) -> Iterator[Slot]:
    for child in node:
        if isinstance(child, Slot):
            yield child
        else:
            yield from _iter_slots(child)


def _infer_type(node: Any) -> Any:
    if not isinstance(node, Slot):
        return types.BaseTuple.from_types([_infer_type(child) for child in node], type(node))
    element = from_dtype(np.dtype(node.dtype))
    return types.Array(element, len(node.shape), "C") if node.shape else element


def unpack_block[Content](block: Block[Content]) -> Content:
    """Return the block's tuple of views. In a kernel, the unused ones cost nothing."""
    rows = iter(block.table.reshape(-1, 1 + MAX_DIMENSIONS).tolist())

    def build_value(value_type: Any) -> Any:
        if isinstance(value_type, types.BaseTuple):
            return value_type.instance_class(*map(build_value, value_type))
        offset, *shape = next(rows)
        if not isinstance(value_type, types.Array):
            return block.memory[offset]
        dtype = np.dtype(value_type.dtype.name).type
        return block.get_view(Slot(offset, tuple(shape[: value_type.ndim]), dtype))

    content: Content = build_value(block.content_type)
    return content


@type_callable(unpack_block)  # type: ignore[untyped-decorator]
def _type_unpack_block(_context: Any) -> Any:
    return lambda block: block[2].instance_type


@lower_builtin(unpack_block, types.NamedTuple)  # type: ignore[untyped-decorator]
def _lower_unpack_block(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the LLVM instructions that do what `unpack_block` does."""
    memory, table = (
        context.make_array(array_type)(context, builder, builder.extract_value(*arguments, index))
        for index, array_type in enumerate(signature.args[0].types[:2])
    )
    row_starts = itertools.count(step=1 + MAX_DIMENSIONS)
    item_size = cgutils.intp_t(ITEM_SIZE)

    def load_entry(index: int) -> Any:
        return builder.load(builder.gep(table.data, [cgutils.intp_t(index)]))

    def build_value(value_type: Any) -> Any:
        if isinstance(value_type, types.BaseTuple):
            return context.make_tuple(builder, value_type, list(map(build_value, value_type)))
        start = next(row_starts)
        pointer = builder.gep(memory.data, [load_entry(start)])
        if not isinstance(value_type, types.Array):
            return builder.load(pointer)
        shape = [load_entry(start + 1 + axis) for axis in range(value_type.ndim)]
        strides = list(itertools.accumulate(shape[:0:-1], builder.mul, initial=item_size))[::-1]
        array = context.make_array(value_type)(context, builder)
        data = builder.bitcast(pointer, array.data.type)
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=item_size, meminfo=None
        )
        return array._getvalue()

    return build_value(signature.return_type)
