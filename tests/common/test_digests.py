import pytest

from offpolicy.common.digests import _logic_of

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
