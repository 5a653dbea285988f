"""Lays out some runs' arrays for a kernel whose lanes are runs."""

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.engine.data.kernel_layout import MASK_BITS, Layout
from offpolicy.engine.llvm.native import aligned_zeros


def feature_record(layout: Layout) -> int:
    """Returns how many numbers a state takes: its features and any mask, made up to whole pairs."""
    if layout.fits_a_mask:
        return 2
    count = layout.size + 1 if layout.active else layout.size
    return count + count % 2


def side_by_side(by_run: dict[str, Array], layout: Layout, turns: Ints) -> dict[str, Array]:
    """Returns the arrays interleaved, so that one load gives a number for every lane.

    `turns` is turn × lane, and says which run each lane has. Within a turn, features come state by
    state and norms number by number. An array still has a row for each run.
    """
    arrays = by_run | {"features": _records(by_run, layout)}
    del arrays["active_columns"], arrays["active_values"]
    for name, array in arrays.items():
        is_common = len(array) == 1
        if name == "features" or name.startswith("norm_numbers"):
            by_lane = array[np.zeros_like(turns[:1]) if is_common else turns].swapaxes(1, 2)
            interleaved = aligned_zeros(*by_lane.shape)
            interleaved[:] = by_lane
            arrays[name] = interleaved.reshape(1 if is_common else turns.size, -1)
        elif not is_common:
            arrays[name] = array[turns.ravel()]
    return arrays


def _records(by_run: dict[str, Array], layout: Layout) -> Floats:
    """Returns run × state × record: the features, and a mask with a bit for each listed one.

    The mask is negative if the listed features are all 0. Where the features fit a mask, they
    take one number too, with a bit for each that is 1.
    """
    features = by_run["features"]
    records = np.zeros((*features.shape[:2], feature_record(layout)))
    words = records.view(np.int64)
    if layout.fits_a_mask:
        words[..., 0] = (features == 1) @ (1 << np.arange(layout.size))
    else:
        records[..., : layout.size] = features
    if layout.active:
        masks = (1 << by_run["active_columns"]).sum(axis=-1)
        masks[by_run["active_values"][..., 0] == 0] |= -1 << MASK_BITS
        words[..., -1] = masks
    return records
