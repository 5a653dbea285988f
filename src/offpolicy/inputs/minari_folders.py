"""Reads a Minari data set as a table of steps, without Minari.

An episode of n steps has n + 1 observations. So each step's next observation is known, even where
the episode ends or is truncated.
"""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Array, Columns
from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.inputs.array_files import from_matrices
from offpolicy.inputs.arrow_files import feather_batches, parquet_batches
from offpolicy.inputs.hdf5_files import datasets_in
from offpolicy.inputs.sheets import (
    MAX_CELLS,
    KnownColumns,
    ListColumn,
    NumberColumn,
    Sheet,
    warn_ignored,
)

MINARI_FILE = "main_data.hdf5"
_FLAGS = ("terminations", "truncations")


def minari_data(folder: Path) -> Path | None:
    """Returns the folder `data` of a Minari data set, given that or the one above it."""
    for data in (folder / "data", folder):
        if (data / MINARI_FILE).is_file():
            return data
        if (data / "metadata.json").is_file() and (data / "0").is_dir():
            return data
    return None


def minari_batches(data: Path, known: KnownColumns, numbers: float) -> Iterator[Sheet]:
    """Yields the steps of whole episodes in order, about so many numbers at a time."""
    episodes = (
        _hdf5_episodes(data / MINARI_FILE)
        if (data / MINARI_FILE).is_file()
        else _arrow_episodes(data)
    )
    waiting: list[Columns] = []
    held = 0
    for number, episode in enumerate(episodes):
        if not number:
            kept = [name for name in episode if _is_wanted(name, known)]
            unused = [quoted(name) for name in episode if name not in (*kept, "actions")]
            warn_ignored(data, unused, "To use one, name it in the task.")
        waiting.append(_steps(data, number, {name: episode[name] for name in kept}))
        held += sum(values.size for values in waiting[-1].values())
        if held >= numbers:
            yield _joined(data, waiting)
            waiting, held = [], 0
    if waiting:
        yield _joined(data, waiting)


def _is_wanted(name: str, known: KnownColumns) -> bool:
    """Says whether an array belongs in the table."""
    return name in known.names or name in (*_FLAGS, "rewards") or name.startswith("observations")


def _steps(data: Path, number: int, episode: Columns) -> Columns:
    """Returns an episode's arrays with a row for each step, and its next observations."""
    count = len(episode["rewards"])
    steps = {name: values[:count] for name, values in episode.items()}
    for name in (name for name in episode if name.startswith("observations")):
        if len(episode[name]) != count + 1 or episode[name].dtype.kind not in "biuf":
            raise InputError(
                f"{data}: episode {number} lacks {count + 1} rows of numbers in {quoted(name)}. "
                "Images and text are not read: save features of them as a table."
            )
        steps[f"next_{name}"] = episode[name][1:]
    # A recording that just stopped has neither flag.
    is_last = np.arange(count) == count - 1
    steps["truncations"] = steps["truncations"].ravel().astype(bool)
    steps["truncations"] |= is_last & ~steps["terminations"].ravel().astype(bool)
    return steps


def _joined(data: Path, episodes: list[Columns]) -> Sheet:
    names = episodes[0]
    return from_matrices(data, {n: np.concatenate([e[n] for e in episodes]) for n in names})


def _hdf5_episodes(path: Path) -> Iterator[Columns]:
    """Yields each episode's arrays by name. The part `b` of observations is `observations_b`."""
    import h5py

    with h5py.File(path, "r") as file:
        for name in sorted(file, key=lambda name: int(name.removeprefix("episode_"))):
            datasets = datasets_in(file[name]).items()
            yield {plain_name(key.replace("_index_", "")): data[()] for key, data in datasets}


def _arrow_episodes(data: Path) -> Iterator[Columns]:
    """Yields each episode's arrays by name, without the padding of all but the observations."""
    count = json.loads((data / "metadata.json").read_text(encoding="utf-8"))["total_episodes"]
    for number in range(count):
        (file,) = (data / str(number)).glob("part-*")
        read = parquet_batches if file.suffix == ".parquet" else feather_batches
        sheets = list(read(file, MAX_CELLS))
        episode = {
            name: np.concatenate([_array(sheet, name) for sheet in sheets])
            for name in sheets[0].columns
        }
        yield episode | {"rewards": episode["rewards"][:-1]}


def _array(sheet: Sheet, name: str) -> Array:
    column = sheet.columns[name]
    if isinstance(column, ListColumn):
        return column.values.reshape(len(sheet), -1)
    return column.values if isinstance(column, NumberColumn) else np.full(len(sheet), None)
