"""The package keeps the shape that docs/architecture.md describes."""

import ast
from collections import defaultdict

from support import ROOT

MODULES = [file for file in (ROOT / "src/offpolicy").rglob("*.py") if file.stem != "__init__"]
# Each of these is one thing for two back ends, two papers or two kinds of entry.
SHARED_FILE_NAMES = {"kernel", "learners", "claims", "recognition", "catalogue"}
SHARED_FILE_NAMES |= {"rules"}  # launch/rules.py only keeps an old import working.
SHARED_CLASS_NAMES = {"_Emitter"}


def repeated(names_and_files):
    files = defaultdict(list)
    for name, file in names_and_files:
        files[name].append(file)
    return {name for name, found in files.items() if len(found) > 1}


def test_no_two_files_share_a_name():
    assert repeated((file.stem, file) for file in MODULES) == SHARED_FILE_NAMES


def test_no_two_classes_share_a_name():
    classes = [
        (node.name, file)
        for file in MODULES
        for node in ast.parse(file.read_text()).body
        if isinstance(node, ast.ClassDef)
    ]
    assert repeated(classes) == SHARED_CLASS_NAMES
