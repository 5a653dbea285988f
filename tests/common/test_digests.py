import ast

import pytest

from offpolicy.common.digests import _DOCSTRING, _PACKAGE, _logic_of

SOURCE = '''"""About the module."""


def floor(x):
    """About it, with a ' and a #."""
    sign = "#" if x else 'a \\' # b'  # It's a wall.
    return """
#..#
""" + sign
'''


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        ("About the module", "Other\nwords", False),
        ("with a '", "without", False),
        ("It's a wall.", 'A "door.\n\n    # More.', False),
        ('"#" if x', '"#" if not x', True),
        ("# b", "# c", True),
        ("#..#", "#.##", True),
        ("+ sign", "* sign", True),
    ],
)
def test_only_logic_counts(old, new, counts):
    assert old in SOURCE
    assert (_logic_of(SOURCE.encode()) != _logic_of(SOURCE.replace(old, new).encode())) == counts


def test_only_what_python_takes_for_a_docstring_is_left_out():
    owners = ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef
    for file in _PACKAGE.rglob("*.py"):
        source = file.read_text(encoding="utf-8")
        nodes = ast.walk(ast.parse(source))
        docstrings = [n.body[0] for n in nodes if isinstance(n, owners) and ast.get_docstring(n)]
        last_lines = [source.count("\n", 0, m.end()) + 1 for m in _DOCSTRING.finditer(source)]
        assert set(last_lines) <= {docstring.end_lineno for docstring in docstrings}, file
