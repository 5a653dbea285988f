"""Tells an installed library's files from a user's own, wherever on the path they are."""

import csv
import site
import sysconfig
from functools import cache
from importlib.util import find_spec
from pathlib import Path

_INSTALL_FOLDERS = ("site-packages", "dist-packages")


@cache
def is_library(file: str) -> bool:
    """Tells whether a file is Python's, this package's, or one that an installer put in place.

    An editable install leaves its files where they were, so they stay the user's.
    """
    if file.startswith("<"):
        return file.startswith("<frozen")
    path = Path(file).resolve()
    if any(path.is_relative_to(folder) for folder in _library_folders()):
        return True
    if any(folder.name in _INSTALL_FOLDERS or folder.suffix == ".egg" for folder in path.parents):
        return True
    # An installer may link each file to a store, which says nothing of what it holds.
    return _is_on_record(path) or _is_on_record(Path(file).absolute())


@cache
def _library_folders() -> list[Path]:
    """Returns the folders that hold only libraries. NumPy may have been built in place."""
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    specs = map(find_spec, ("csv", "numpy", "scipy", "offpolicy"))
    files = [spec.origin for spec in specs if spec and spec.origin]
    return [Path(f).resolve() for f in folders] + [Path(f).resolve().parent for f in files]


def _is_on_record(path: Path) -> bool:
    """Tells whether an installer's RECORD, in any folder above a file, lists that file."""
    return any(path.relative_to(folder).as_posix() in _recorded(folder) for folder in path.parents)


@cache
def _recorded(folder: Path) -> set[str]:
    """Returns the files that were installed in a folder, as by `pip install --target`."""
    files: set[str] = set()
    try:
        for record in folder.glob("*.dist-info/RECORD"):
            lines = record.read_text(encoding="utf-8", errors="replace").splitlines()
            files.update(row[0] for row in csv.reader(lines) if row)
    except OSError:  # A folder above the user's may be closed to them.
        pass
    return files
