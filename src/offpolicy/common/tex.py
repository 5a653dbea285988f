"""Turns any text into LaTeX that pdflatex compiles with no package."""

import re
import unicodedata

_SPECIAL = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # At the start of a row, these two would belong to the \\ before it.
    "*": "{*}",
    "–": "--",
    "—": "---",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
    '"': "''",
    "ß": r"{\ss}",
    "ø": r"{\o}",
    "Ø": r"{\O}",
    "æ": r"{\ae}",
    "Æ": r"{\AE}",
    "œ": r"{\oe}",
    "ł": r"{\l}",
    "Ł": r"{\L}",
    "ı": r"{\i}",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_SMALL_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_CAPITAL_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_SIGNS = "pm times div cdot leq geq neq approx infty rightarrow leftarrow nabla partial in dagger"
# Commands of mathematics that both LaTeX and Matplotlib know.
_COMMANDS = {
    **dict(zip("αβγδεζηθικλμνξπρστυφχψω", _SMALL_GREEK.split(), strict=True)),
    **dict(zip("ΓΔΘΛΞΠΣΥΦΨΩ", _CAPITAL_GREEK.split(), strict=True)),
    **dict(zip("±×÷·≤≥≠≈∞→←∇∂∈†", _SIGNS.split(), strict=True)),
    "µ": "mu",
    "ϵ": "epsilon",
    "ϕ": "phi",
    "ℓ": "ell",
    "‖": "Vert",
    "…": "ldots",
}
_OTHER_MATH = {"−": "-", "′": "'", "°": r"{}^{\circ}", "√": r"\sqrt{\ }"}
_RAISED, _LOWERED = "⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "₊₋₀₁₂₃₄₅₆₇₈₉"
_LEVEL = str.maketrans(_RAISED + _LOWERED, "+-0123456789" * 2)
# A root with its name, a run of small digits, or else one letter with its accents.
_PIECE = re.compile(f"√[A-Za-z0-9]+|[{_RAISED}]+|[{_LOWERED}]+|.[\u0300-\u036f]*", re.DOTALL)


def pieces(text: str) -> list[str]:
    """Cuts text into the parts that are typeset one by one."""
    return _PIECE.findall(unicodedata.normalize("NFC", text))


def as_math(piece: str) -> str | None:
    r"""Returns a piece as mathematics, or None if it is no symbol that we know.

    >>> print(as_math("√VE"), as_math("⁻⁷"), as_math("ρ"), as_math("a"))
    $\sqrt{\mathrm{VE}}$ ${}^{-7}$ $\rho$ None
    """
    if piece in _COMMANDS:
        return f"$\\{_COMMANDS[piece]}$"
    if piece in _OTHER_MATH:
        return f"${_OTHER_MATH[piece]}$"
    if piece[0] == "√" and piece[1:].isalnum():
        return rf"$\sqrt{{\mathrm{{{piece[1:]}}}}}$"
    if set(piece) <= set(_RAISED + _LOWERED):
        return f"${{}}{'^' if piece[0] in _RAISED else '_'}{{{piece.translate(_LEVEL)}}}$"
    return None


def by_code(piece: str) -> str:
    """Spells letters that pdflatex lacks by their codes, so that none is lost in silence."""
    return "".join(c if c.isascii() and c.isalnum() else f"(U+{ord(c):04X})" for c in piece)


def latex(text: str) -> str:
    r"""Returns text as LaTeX, in ASCII.

    >>> print(latex("td_1 & ρ ≤ 1, café, 中"))
    td\_1 \& $\rho$ $\leq$ 1, caf\'{e}, (U+4E2D)
    """
    return "".join(map(_typeset, pieces(text)))


def _typeset(piece: str) -> str:
    if piece in _SPECIAL:
        return _SPECIAL[piece]
    if piece.isspace():
        return " "
    if piece.isascii() and piece.isprintable():
        return piece
    parts = unicodedata.normalize("NFD", piece)
    base, accent = parts[0], parts[1:]
    if base.isascii() and base.isalpha() and accent in _ACCENTS:
        return f"\\{_ACCENTS[accent]}{{{base}}}"
    return as_math(piece) or by_code(piece)
