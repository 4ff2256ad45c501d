"""Shortening names as R's ``abbreviate`` does, for the table of correlations."""

from collections import Counter
from collections.abc import Callable, Sequence

_VOWELS = set("aeiouàáâãäåèéêëìíîïòóôõöøùúûü")
# Each rule says whether a character may be dropped, given whether it ends a word. They are
# applied in turn: final vowels go first, then other vowels, then lower case, then anything.
_RULES: tuple[Callable[[str, bool], bool], ...] = (
    lambda character, last: character in _VOWELS and last,
    lambda character, last: character in _VOWELS,
    lambda character, last: character.islower() and last,
    lambda character, last: character.islower(),
    lambda character, last: not character.isspace(),
)


def _shortened(name: str, length: int) -> str:
    """Return a name cut down toward `length` characters.

    Characters are dropped from the right, but never a word's first, and spaces go last of all.
    """
    kept = list(name.strip())
    spaces = sum(map(str.isspace, kept))
    for rule in _RULES:
        for k in range(len(kept) - 1, 0, -1):
            if len(kept) - spaces <= length:
                break
            last = k + 1 == len(kept) or kept[k + 1].isspace()
            if not kept[k - 1].isspace() and rule(kept[k], last):
                del kept[k]
    text = "".join(kept)
    return "".join(text.split()) if len(text) > length else text


def abbreviate(names: Sequence[str], length: int) -> list[str]:
    """Return the names shortened to `length` characters, or to more if that keeps them distinct."""
    short = {name: _shortened(name, length) for name in names}
    for longer in range(length + 1, max(map(len, names), default=0) + 1):
        counts = Counter(short.values())
        clashing = [name for name in short if counts[short[name]] > 1]
        short |= {name: _shortened(name, longer) for name in clashing}
    return [short[name] for name in names]
