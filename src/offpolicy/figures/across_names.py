"""Which figures a comparison across tasks has. Importing this does not load Matplotlib."""

from collections.abc import Iterable

from offpolicy.figures.entries import FORMATS

# In the report's order.
ALL_NAMES = ("aggregate", "comparison", "families", "improvement", "profiles", "one_setting")


def across_names(tasks: int, labels: int, has_families: bool) -> list[str]:
    applies = {"families": has_families, "improvement": labels > 1, "one_setting": tasks > 1}
    return [name for name in ALL_NAMES if applies.get(name, True)]


def place_of(name: str) -> str:
    """Without a suffix. `comparison` is beside its table."""
    return name if name == "comparison" else f"figures/{name}"


def figure_files(names: Iterable[str]) -> list[str]:
    return [f"{place_of(name)}.{suffix}" for name in names for suffix in FORMATS]
