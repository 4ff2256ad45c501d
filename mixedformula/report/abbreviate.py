"""R's abbreviation of names."""

from collections import Counter
from collections.abc import Callable, Sequence

_VOWELS = set("aeiouàáâãäåèéêëìíîïòóôõöøùúûü")
# What may be dropped, in order, given a character and whether it ends a word.
_RULES: tuple[Callable[[str, bool], bool], ...] = (
    lambda character, last: character in _VOWELS and last,
    lambda character, last: character in _VOWELS,
    lambda character, last: character.islower() and last,
    lambda character, last: character.islower(),
    lambda character, last: not character.isspace(),
)


def _shortened(name: str, length: int) -> str:
    """Drop characters from the right, never a word's first, and the spaces last of all."""
    kept = list(name.strip())
    spaces = sum(map(str.isspace, kept))
    for rule in _RULES:
        for k in range(len(kept) - 1, 0, -1):
            if len(kept) - spaces <= length:
                break
            last = k + 1 == len(kept) or kept[k + 1].isspace()
            if not kept[k - 1].isspace() and rule(kept[k], last):
                del kept[k]
    return "".join("".join(kept).split() if len(kept) > length else kept)


def abbreviate(names: Sequence[str], length: int) -> list[str]:
    """Names shortened to `length`, or to as much more as keeps them distinct."""
    short = {name: _shortened(name, length) for name in names}
    for longer in range(length + 1, max(map(len, names), default=0) + 1):
        counts = Counter(short.values())
        short |= {name: _shortened(name, longer) for name, own in short.items() if counts[own] > 1}
    return [short[name] for name in names]
