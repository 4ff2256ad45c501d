"""How R lays out vectors, matrices and data frames on a console of 80 columns."""

import sys
import unicodedata
from collections.abc import Sequence

import pandas as pd

from mixedformula._numbers import format_numbers
from mixedformula.formula.data.values import label_name

WIDTH = 80
# R prints no more cells of a data frame than this.
_MOST_CELLS = 99_999
_PLAIN_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")


def width(text: str) -> int:
    """Return the number of columns that text takes on a screen, where wide characters take two."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(unicodedata.combining(character) > 0 for character in text)


def padded(text: str, size: int, right: bool) -> str:
    """Return text padded with spaces to `size` columns, aligned right if `right` and else left."""
    spaces = " " * (size - width(text))
    return spaces + text if right else text + spaces


def escaped(text: str) -> str:
    """Return text with its line breaks and other control characters written as escape sequences."""
    if text.isprintable():
        return text
    return "".join(repr(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def printable(text: str) -> str:
    """Return text that `print` can write, whatever the encoding of the standard output.

    As in R, directional quotes become plain ones where the encoding lacks them, and any other
    character that it lacks is written as its code.
    """
    encoding = getattr(sys.stdout, "encoding", None)
    if not isinstance(encoding, str):
        return text
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_PLAIN_QUOTES).encode(encoding, "backslashreplace").decode(encoding)
    except LookupError:  # a stream of the user's own, with an encoding that Python does not know
        pass
    return text


def vector_lines(names: Sequence[str], cells: Sequence[str], gap: int = 1) -> list[str]:
    """Return the printed lines of a named vector: names over values, with `gap` spaces between."""
    names = [escaped(name) for name in names]
    size = max(map(width, [*names, *cells]), default=0)
    per_line = max(WIDTH // (size + gap), 1)
    return [
        "".join(padded(text, size, True) + " " * gap for text in row[start : start + per_line])
        for start in range(0, len(cells), per_line)
        for row in (names, cells)
    ]


def matrix_lines(
    rows: Sequence[str], headers: Sequence[str], columns: Sequence[Sequence[str]], right: bool
) -> list[str]:
    """Return the printed lines of a matrix of text, continued below where it is too wide.

    `rows` and `headers` name the rows and the columns. Cells are aligned right if `right` is true.
    """
    row_names = ["", *map(escaped, rows)]
    margin = max(map(width, row_names))
    blocks = []
    used = WIDTH  # as if a block were full, so that the first column starts one
    for header, column in zip(headers, columns, strict=True):
        cells = [escaped(cell) for cell in (header, *column)]
        size = max(map(width, cells))
        if used + size + 1 >= WIDTH:
            blocks.append([padded(name, margin, False) for name in row_names])
            used = margin
        blocks[-1] = [
            f"{line} {padded(cell, size, right)}"
            for line, cell in zip(blocks[-1], cells, strict=True)
        ]
        used += size + 1
    return [line for block in blocks for line in block]


def label_cells(column: pd.Series) -> list[str]:
    """Return the cells of a data frame's column as text, as R prints them."""
    if column.dtype.kind == "f":
        return format_numbers(column)
    return ["<NA>" if pd.isna(cell) else label_name(cell) for cell in column]


def frame_lines(frame: pd.DataFrame) -> list[str]:
    """Return the printed lines of a data frame, with a note in place of rows beyond R's limit."""
    shown = frame.iloc[: _MOST_CELLS // max(frame.shape[1], 1)]
    columns = [label_cells(column) for _, column in shown.items()]
    rows = [label_name(label) for label in shown.index]
    lines = matrix_lines(rows, [str(name) for name in shown.columns], columns, right=True)
    if omitted := len(frame) - len(shown):
        lines.append(f" [ omitted {omitted} rows; to_frame() has them all ]")
    return lines


def filled(pieces: Sequence[str]) -> list[str]:
    """Return lines of the pieces joined by spaces, breaking before a piece that does not fit."""
    lines = [pieces[0]]
    for piece in pieces[1:]:
        if width(lines[-1]) + 1 + width(piece) >= WIDTH:
            lines[-1] += " "
            lines.append(piece)
        else:
            lines[-1] += f" {piece}"
    return lines


def element_header(name: str) -> str:
    """Return the line that R prints above an element of a list, such as ``$Subject``."""
    plain = name.replace(".", "_").isidentifier() and not name.startswith("_")
    return f"${name}" if plain else f"$`{escaped(name)}`"
