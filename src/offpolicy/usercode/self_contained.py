"""Tells whether a user's Python files alone decide what they compute."""

import ast
import re
from pathlib import PurePath

# Modules that read no file and no variable, but through a name that `_READS` has.
_PLAIN_MODULES = {
    *("offpolicy", "numpy", "scipy", "math", "cmath", "statistics", "fractions", "operator"),
    *("collections", "heapq", "bisect", "itertools", "functools", "copy"),
    *("dataclasses", "enum", "typing", "abc", "__future__"),
}
_READS = re.compile(
    r"open\w*|load\w*|\w*fromtxt|fromfile|fromregex|memmap|io|npyio|DataSource|datasets"
    r"|input|eval|exec|getattr|__import__"
)


def is_self_contained(sources: dict[str, bytes]) -> bool:
    """Returns False if the files may read data or variables, as far as their words show.

    >>> [is_self_contained({"a.py": text}) for text in (b"import math", b"import os", b"open(f)")]
    [True, False, False]
    """
    neighbours = {part.removesuffix(".py") for file in sources for part in PurePath(file).parts}
    try:
        nodes = [node for text in sources.values() for node in ast.walk(ast.parse(text))]
    except (SyntaxError, ValueError):
        return False
    modules, words = set(), set()
    for node in nodes:
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            words |= {alias.name for alias in node.names}
            if node.module and not node.level:
                modules.add(node.module)
        elif isinstance(node, ast.Name):
            words.add(node.id)
        elif isinstance(node, ast.Attribute):
            words.add(node.attr)
    words |= {part for module in modules for part in module.split(".")}
    packages = {module.partition(".")[0] for module in modules}
    return packages <= _PLAIN_MODULES | neighbours and not any(map(_READS.fullmatch, words))
