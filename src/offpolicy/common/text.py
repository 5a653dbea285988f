"""Turns a file into text, however it was saved."""

import codecs
import re
import unicodedata
from pathlib import Path

from offpolicy.common.errors import InputError

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES_WITH_GREEK = ("cp932", "gbk", "cp949", "cp950", "cp1253")
_GREEK_KEY = re.compile(r"(?:^|[ {,])[αβζηλ] *:", re.MULTILINE)
_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")
_INVISIBLE = re.compile("[\u200b\u2060\ufeff\x1a]")
_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)  # Comes along when Markdown is pasted.
_GREEK = {"α": "alpha", "β": "beta", "γ": "gamma", "ζ": "zeta", "η": "eta", "λ": "lambda"}
QUOTES = "\"'“”„‘’«»"


def read_bytes(path: Path, limit: int) -> bytes:
    """Reads a file, or raises an InputError if it is unreadable or over `limit` bytes."""
    try:
        with path.open("rb") as file:
            too_big = path.stat().st_size > limit
            data = b"" if too_big else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if too_big or len(data) > limit:
        raise InputError(f"{path}: larger than the limit of {limit >> 20} MB. Make it smaller.")
    return data


def decode(data: bytes) -> str:
    """Returns a file's text with Unix line ends, ordinary spaces and no invisible marks."""
    text = data.decode(_encoding(data), errors="replace")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = _FENCE.sub("", text) if "```" in text else text
    return text if text.isascii() else _INVISIBLE.sub("", _SPACES.sub(" ", text))


def _encoding(data: bytes) -> str:
    """Guesses a file's encoding from its first bytes, or from its Greek keys."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    if head.count(0) > len(head) // 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        # A code page leaves no mark, but a Greek parameter name gives it away.
        for encoding in _CODE_PAGES_WITH_GREEK:
            if _GREEK_KEY.search(data[: 1 << 20].decode(encoding, errors="replace")):
                return encoding
        return "cp1252"
    return "utf-8"


def plain_name(name: str) -> str:
    """Returns a key or a name without its differences in case, spacing and alphabet.

    >>> plain_name("Next State"), plain_name("λ"), plain_name("lambda_"), plain_name("GTD(λ)")
    ('next_state', 'lambda', 'lambda', 'gtd_lambda')
    """
    folded = unicodedata.normalize("NFKC", name).casefold()
    spelt = "".join(_GREEK.get(letter, letter) for letter in folded)
    return re.sub(r"[\W_]+", "_", spelt).strip("_")
