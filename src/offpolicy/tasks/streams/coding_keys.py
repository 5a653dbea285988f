"""Reads `features: {tilings: …}` and `features: {radial: …}`."""

from typing import Any

import numpy as np

from offpolicy.inputs.entry import Entry
from offpolicy.tasks.streams.coding import Box, Coding, Radial, Separately, Tiles
from offpolicy.tasks.streams.steps import MAX_ACTIVE, MAX_STREAM_FEATURES, WIDEST_DENSE

_FORMS = "Write {tilings: 8, tiles: 4} or {radial: 5}"
_UNBOUNDED = 1e30  # Gymnasium stands for no bound by inf, or by the largest float32.


def read_coding(entry: Entry, box: Box | None) -> Coding:
    """Returns the coding that an entry describes. `box` is where the states lie, if known."""
    names = "tilings", "tiles", "radial", "width", "low", "high", "separately"
    keys = entry.keys(names, rbf="radial")
    kind = keys.keys() - {"low", "high", "separately"}
    whole: Tiles | Radial
    if kind == {"tilings", "tiles"}:
        tilings, tiles = (
            keys["tilings"].integer(1, MAX_ACTIVE),
            keys["tiles"].integer(1, MAX_STREAM_FEATURES),
        )
        whole = Tiles(_box(entry, keys, box), tilings, tiles)
    elif kind - {"width"} == {"radial"}:
        width = keys["width"].number(1e-3, 1e3) if "width" in keys else 1.0
        whole = Radial(_box(entry, keys, box), keys["radial"].integer(2, WIDEST_DENSE), width)
    else:
        raise entry.error(f"is no kind of features. {_FORMS}.")
    coding = Separately(whole) if "separately" in keys and keys["separately"].flag() else whole
    if coding.size > (limit := MAX_STREAM_FEATURES if coding.active else WIDEST_DENSE):
        cure = ", or add `separately: true`" if coding is whole and len(coding.box) > 1 else ""
        raise entry.error(
            f"makes more features than the limit of {limit:,}. Use fewer a side{cure}."
        )
    if coding.active > MAX_ACTIVE:
        raise entry.error(
            f"has {coding.active} active, past the limit of {MAX_ACTIVE}. Lower `tilings`."
        )
    return coding


def coding_as_keys(coding: Coding) -> dict[str, Any]:
    """Returns the keys from which `read_coding` makes the same coding."""
    if isinstance(coding, Separately):
        return coding_as_keys(coding.whole) | {"separately": True}
    corners = {"low": list(coding.box.low), "high": list(coding.box.high)}
    if isinstance(coding, Tiles):
        return {"tilings": coding.tilings, "tiles": coding.tiles} | corners
    return {"radial": coding.centres, "width": coding.width} | corners


def _box(entry: Entry, keys: dict[str, Entry], known: Box | None) -> Box:
    """Returns the box that `low` and `high` give, with the `known` one's corners as defaults."""

    def corner(name: str) -> tuple[float, ...]:
        if name in keys:
            numbers = tuple(item.number() for item in keys[name].items())
            if known and not keys[name].is_list:  # One number serves all dimensions.
                return numbers * len(known)
            return numbers
        if known is None or np.abs(getattr(known, name)).max() > _UNBOUNDED:
            raise entry.error(f"the states have no known bound. Add `{name}: [a number for each]`.")
        return getattr(known, name)

    box = Box(corner("low"), corner("high"))
    count = len(known or box)
    if not 0 < len(box.low) == len(box.high) == count or np.any(np.less_equal(box.high, box.low)):
        raise entry.error(
            f"give `low` and `high` {count} numbers each, with every low below its high."
        )
    return box
