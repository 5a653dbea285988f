"""Words how one label stands to another, for both pages and the terminal."""

import math
from collections.abc import Iterable

from offpolicy.analysis.ranking import Gap
from offpolicy.report.wording import share

# By the name that the tables store, from the best to the worst.
VERDICTS = {
    "better": "clearly better",
    "ahead": "better",
    "tie": "a tie",
    "behind": "worse",
    "worse": "clearly worse",
    "open": "not separated",
}
# From this ratio of errors on, a multiple reads better than a percentage.
_MULTIPLE = 2


def _percent(change: float) -> str:
    text = share(abs(change))
    return text if change >= 0 or text == "0%" else f"−{text}"


def size(ratio: float) -> str:
    """Returns a ratio of errors in short: a change in percent, or a multiple.

    >>> size(1.25), size(0.8), size(12.34)
    ('+25%', '−20%', '×12.3')
    """
    if ratio >= _MULTIPLE:
        return f"×{ratio:.3g}" if math.isfinite(ratio) else "×∞"
    return _percent(ratio - 1) if ratio < 1 else f"+{_percent(ratio - 1)}"


def cell(gap: Gap) -> str:
    """Returns a gap for a table.

    >>> cell(Gap("tie", 1.02, 1.01, 1.03))
    '+2%, a tie'
    """
    return f"{size(gap.ratio)}, {VERDICTS[gap.verdict]}"


def amount(gap: Gap, other: str = "") -> str:
    """Returns how much worse or better one error is than the `other`, with the 95% interval.

    >>> amount(Gap("behind", 1.118, 1.105, 1.13), "HTD")
    '12% worse than HTD (10% to 13%)'
    >>> amount(Gap("open", 0.8, 0.7, 1.1)), amount(Gap("worse", 3, math.nan, math.nan))
    ('20% better (−10% to 30%)', '3 times worse')
    """
    if gap.ratio >= _MULTIPLE:
        words = f"{gap.ratio:.3g} times worse" if math.isfinite(gap.ratio) else "far worse"
        ends = f"{gap.low:.3g}", f"{gap.high:.3g}"
    elif gap.ratio >= 1:
        words = f"{share(gap.ratio - 1)} worse"
        ends = _percent(gap.low - 1), _percent(gap.high - 1)
    else:
        words = f"{share(1 - gap.ratio)} better"
        ends = _percent(1 - gap.high), _percent(1 - gap.low)
    if other:
        words += f" than {other}"
    has_interval = math.isfinite(gap.low + gap.high) and ends[0] != ends[1]
    return f"{words} ({ends[0]} to {ends[1]})" if has_interval else words


def amount_of(ratio: float) -> str:
    """Returns how much worse or better one error is than another, where no interval is known."""
    return amount(Gap("open", ratio, math.nan, math.nan))


def clause(gap: Gap, other: str) -> str:
    """Returns the words that follow a label's name, to say how it stands to the `other`.

    >>> clause(Gap("tie", 1.02, 1.01, 1.03), "TD")
    'ties with TD, at 2% worse (1% to 3%)'
    """
    if gap.verdict not in ("tie", "open"):
        return f"is {amount(gap, other)}"
    verb = "ties with" if gap.verdict == "tie" else "is not separated from"
    if math.isclose(gap.ratio, 1, rel_tol=1e-4):
        return f"{verb} {other}, with the same error"
    return f"{verb} {other}, at {amount(gap)}"


def how_much_worse(ratios: Iterable[float]) -> str:
    """Returns the range of some ratios of errors in words.

    >>> how_much_worse([1.2, 1.5]), how_much_worse([1.68, 1.68]), how_much_worse([1.2, 4])
    ('20% to 50% worse', '68% worse', '1.2 to 4 times worse')
    """
    ordered = sorted(ratios)
    least, most = amount_of(ordered[0]), amount_of(ordered[-1])
    if ordered[0] < _MULTIPLE <= ordered[-1] < math.inf:
        return f"{ordered[0]:.3g} to {most}"
    least = least.removesuffix(" worse").removesuffix(" times")
    return most if most.startswith(f"{least} ") else f"{least} to {most}"
