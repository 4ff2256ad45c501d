"""Sorting of text in the order of an English R session, whatever the machine's locale.

Labels compare by their letters first, then by accents, and then lower case before upper.
Punctuation comes before digits, and digits before letters.
"""

import unicodedata

import numpy as np

from mixedformula._types import Ints

_ORDER = "\t\n\v\f\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$0123456789abcdefghijklmnopqrstuvwxyz"
_RANK = {character: k + 2 for k, character in enumerate(_ORDER)}
_ASCII_RANK = np.array([0] + [_RANK.get(chr(k).lower(), 1) for k in range(1, 128)], dtype=np.uint8)
# Letters that sort as variants of others, though Unicode does not decompose them.
_VARIANTS = {"ß": "ss", "æ": "ae", "œ": "oe", "ø": "o", "ł": "l", "đ": "d", "ð": "d"}
_ACCENTS = "\u0301\u0300\u0306\u0302\u030c\u030a\u0308\u030b\u0303\u0307"
# A variant letter sorts after the accents listed above, and any other accent sorts last.
_VARIANT_RANK = 15
_OTHER_ACCENT_RANK = 20
# The quick sort of ASCII labels pads each to the longest, so it is used only below this size.
_MOST_PADDED_BYTES = 5e7


def _sort_key(label: str) -> tuple[list[float], list[int], list[bool], str]:
    """Return a key that compares labels by letters, then accents, then case, then code points."""
    letters: list[float] = []
    accents: list[int] = []
    cases: list[bool] = []
    for character in unicodedata.normalize("NFKD", label):
        if unicodedata.combining(character) and accents:
            accents[-1] += _ACCENTS.find(character) + 1 or _OTHER_ACCENT_RANK
            continue
        lower = character.lower()
        for base in _VARIANTS.get(lower, lower):
            symbol = _RANK["~"] + ord(base) / 2e6
            letters.append(_RANK.get(base, 100 + ord(base) if base.isalnum() else symbol))
            accents.append(_VARIANT_RANK if lower in _VARIANTS else 0)
            cases.append(character != lower)
    return letters, accents, cases, label


def collation_order(labels: list[str]) -> Ints:
    """Return the permutation that sorts distinct labels as R does."""
    width = max(map(len, labels), default=0)
    if not (0 < width * len(labels) < _MOST_PADDED_BYTES and "".join(labels).isascii()):
        return np.array(
            sorted(range(len(labels)), key=lambda k: _sort_key(labels[k])), dtype=np.intp
        )
    codes = np.array(labels, dtype=f"S{width}").view(np.uint8).reshape(len(labels), width)
    upper = (codes >= ord("A")) & (codes <= ord("Z"))
    parts = [_ASCII_RANK[codes], upper.view(np.uint8)] if upper.any() else [_ASCII_RANK[codes]]
    # Eight characters to an integer, which sorts much faster than text.
    keys = np.hstack([*parts, np.zeros((len(labels), -width * len(parts) % 8), dtype=np.uint8)])
    words = keys.view(">u8").astype(np.uint64).T
    return np.argsort(words[0]) if len(words) == 1 else np.lexsort(words[::-1])
