"""Converts arrays between Arrow and NumPy.

They cross as raw buffers, because Arrow's own converters import pandas where it is installed,
which takes longer than a small job's work.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from offpolicy.common.arrays import Array


def _bitmap(flags: Array) -> Any:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def to_arrow(values: Array) -> Any:
    """Converts an array. NaN, None and masked values become null, and a matrix's rows lists."""
    if values.ndim > 1:
        offsets = to_arrow(np.arange(len(values) + 1, dtype=np.int32) * np.int32(values.shape[1]))
        return pa.ListArray.from_arrays(offsets, to_arrow(values.reshape(-1, *values.shape[2:])))
    if values.dtype.kind in "UO":
        texts = values.tolist()
        distinct = {text: (text or "").encode() for text in set(texts)}
        encoded = list(map(distinct.__getitem__, texts))
        has_nulls = None in distinct
        valid = _bitmap(np.array([text is not None for text in texts])) if has_nulls else None
        ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
        buffers = [valid, pa.py_buffer(ends), pa.py_buffer(b"".join(encoded))]
        return pa.Array.from_buffers(pa.string(), len(values), buffers)
    if np.ma.isMaskedArray(values):
        missing = np.ma.getmaskarray(values)
    else:
        missing = np.isnan(values) if values.dtype.kind == "f" else np.zeros(0, bool)
    data = np.ascontiguousarray(values)
    buffers = [
        _bitmap(~missing) if missing.any() else None,
        _bitmap(data) if data.dtype == bool else pa.py_buffer(data),
    ]
    return pa.Array.from_buffers(pa.from_numpy_dtype(data.dtype), len(data), buffers)


def to_numpy(array: Any) -> Array:
    """Converts an Arrow array to NumPy, as the inverse of `to_arrow`."""
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_list(array.type):
        return to_numpy(array.values).reshape(len(array), -1)
    if pa.types.is_string(array.type):
        return np.array(array.to_pylist(), object)

    def bits(buffer: Any) -> Array:
        unpacked = np.unpackbits(np.frombuffer(buffer, np.uint8), bitorder="little")
        return unpacked[array.offset : array.offset + len(array)].astype(bool)

    valid, data = array.buffers()
    if pa.types.is_boolean(array.type):
        values = bits(data or b"")
    else:
        kind = np.float64 if pa.types.is_floating(array.type) else np.int64
        values = np.frombuffer(data or b"", kind, len(array), 8 * array.offset)
    if not array.null_count:
        return values
    if values.dtype == float:
        return np.where(bits(valid), values, np.nan)
    return np.ma.array(values, mask=~bits(valid))
