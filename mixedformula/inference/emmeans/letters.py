"""Compact letter displays, by Piepho's (2004) insert-and-absorb algorithm.

Two means share a letter if and only if they do not differ significantly. Only whole letters are
swept away, since taking a letter from single means would leave gaps in its run.
"""

from collections.abc import Iterable
from string import ascii_letters


def letter_groups(n_means: int, differences: Iterable[tuple[int, int]]) -> list[set[int]]:
    """Return the means that carry each letter, given the pairs of positions that differ.

    The letters are in the order of their first means.
    """
    groups = [set(range(n_means))] if n_means else []
    for pair in differences:
        to_split = [group for group in groups if group.issuperset(pair)]
        groups = [group for group in groups if not group.issuperset(pair)]
        for part in (group - {mean} for group in to_split for mean in pair):
            if not any(part <= group for group in groups):
                groups.append(part)
    groups.sort(key=sorted)
    # A letter is spare if other letters join every two of its means.
    for group in list(groups):
        others = [other for other in groups if other is not group]
        if all(group <= set().union(*(o for o in others if mean in o)) for mean in group):
            groups = others
    return groups


def letter(position: int) -> str:
    """Return the symbol of a group: a to z, then A to Z, and then those after one dot or more."""
    n_dots, place = divmod(position, len(ascii_letters))
    return "." * n_dots + ascii_letters[place]
