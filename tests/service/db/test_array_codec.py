import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from service.db.array_codec import pack_arrays, unpack_arrays

NUMBERS = st.floats() | st.integers(-(10**17), 10**17).map(lambda millionths: millionths / 1e6)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(arrays.arrays(float, arrays.array_shapes(min_dims=0, min_side=0), elements=NUMBERS))
def test_pack_arrays_round_trips_exactly(values):
    unpacked, notes = unpack_arrays(
        pack_arrays({"a": values, "b": [1.5, np.nan, 2]}, {"zones": ["é"]})
    )
    np.testing.assert_array_equal(unpacked["a"], values, strict=True)
    np.testing.assert_array_equal(unpacked["b"], [1.5, np.nan, 2])
    assert notes == {"zones": ["é"]}


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.lists(arrays.arrays(float, st.integers(0, 4), elements=NUMBERS), max_size=5))
def test_pack_arrays_round_trips_multiple_arrays(several):
    unpacked, _ = unpack_arrays(
        pack_arrays({str(number): values for number, values in enumerate(several)})
    )
    for actual, values in zip(unpacked.values(), several, strict=True):
        np.testing.assert_array_equal(actual, values, strict=True)


def test_unpack_arrays_reads_format_1():
    unpacked, notes = unpack_arrays(
        bytes.fromhex(
            "01780173656060a856cacb2f492d56b28a564a4d2c2e518ad5514a2c2a4aac0489442ba5a42667e6"
            "26e628e9441be918c5ea18c6ea442b2565e6251655028580bcbcd29c9cd8d8da03f10b9814fcf518"
            "267c4e666062029a8a0610423fea43c1e0aa3d00ac9f1f9a"
        )
    )
    np.testing.assert_array_equal(unpacked["decimal"], [[21.5, -3.25], [np.nan, 0.000001]])
    assert unpacked["binary"].tolist() == [1 / 3]
    assert notes == ["east"]


def test_unpack_arrays_rejects_later_format():
    with pytest.raises(ValueError, match="newer zoneflow"):
        unpack_arrays(b"\x02" + pack_arrays({})[1:])


@pytest.mark.parametrize(
    "corrupt", [lambda content: content[:-1], lambda content: content[:-12] + b"\xff" * 12]
)
def test_unpack_arrays_rejects_corrupt_content(corrupt):
    content = zlib.decompress(pack_arrays({"a": [1.5, 2, np.nan]})[1:])
    with pytest.raises(ValueError, match="'a' is truncated or corrupt"):
        unpack_arrays(b"\x01" + zlib.compress(corrupt(content)))
