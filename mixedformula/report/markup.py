"""Tables as Markdown, LaTeX and HTML, in which the user's text stays text."""

import html
import re
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from mixedformula._numbers import format_numbers
from mixedformula.formula.data.values import label_name
from mixedformula.report.coefficients import format_p_values
from mixedformula.report.layout import escaped

# A line of text, or a table.
Block: TypeAlias = "str | pd.DataFrame"

_MARKDOWN = {ord(c): f"\\{c}" for c in "\\`*_[]|~$#"} | {ord(c): html.escape(c) for c in "&<>"}
_LATEX = {ord(c): f"\\{c}" for c in "&%$#_{}"} | {
    ord("\\"): r"\textbackslash{}",
    ord("~"): r"\textasciitilde{}",
    ord("^"): r"\textasciicircum{}",
    ord("<"): r"\textless{}",
    ord(">"): r"\textgreater{}",
    ord("|"): r"\textbar{}",
    ord("`"): r"\textasciigrave{}",
    # After a row's \\, these would be read as its options.
    ord("["): "{[}",
    ord("*"): "{*}",
}
# pdflatex has Greek letters and these relations only in math mode. The letters are in Unicode's
# order from U+03B1, with "o" for omicron, which has no command; a capital is 32 codes earlier.
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_CAPITALS = {"gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "phi", "psi", "omega"}
_SYMBOLS = {0x3B1 + k: name for k, name in enumerate(_GREEK.split()) if name != "o"}
_SYMBOLS |= {code - 32: name.title() for code, name in _SYMBOLS.items() if name in _CAPITALS}
_SYMBOLS |= {0x2264: "leq", 0x2265: "geq", 0x2260: "neq", 0x2248: "approx", 0x221E: "infty"}
_LATEX |= {code: f"\\ensuremath{{\\{name}}}" for code, name in _SYMBOLS.items()} | {0x2212: "-"}
# A notebook shows no more rows of a table than this.
_MOST_SHOWN = 60


def _markdown_text(text: str) -> str:
    """Return text with Markdown's special characters escaped."""
    return text.translate(_MARKDOWN)


def _markdown_line(text: str) -> str:
    """Return a line escaped for Markdown, including a start that would make a list or heading."""
    return re.sub(r"^(\d*)([-+=.)])", r"\1\\\2", _markdown_text(text))


def _latex_text(text: str) -> str:
    """Return text escaped for LaTeX, in which hyphens are kept from joining into dashes."""
    return re.sub("-(?=-)", "-{}", text.translate(_LATEX))


# For each form: tabulate's name for it, and the functions that escape a cell and a line of text.
_FORMS: dict[str, tuple[str, Callable[[str], str], Callable[[str], str]]] = {
    "markdown": ("pipe", _markdown_text, _markdown_line),
    "latex": ("latex_raw", _latex_text, _latex_text),
    "html": ("unsafehtml", html.escape, lambda text: f"<p>{html.escape(text)}</p>"),
}


def _cells(name: str, column: pd.Series, digits: int) -> list[str]:
    """Return the column called `name` as unescaped text, with empty cells for missing values."""
    missing = column.isna().to_numpy()
    if column.dtype.kind != "f":
        texts = [label_name(cell) for cell in column]
    elif name.startswith(("Pr(", "p.value", "p_value", "P>")):
        texts = format_p_values(column.to_numpy(float), min(digits, 3))
    else:
        texts = format_numbers(column, digits)
    return [
        "" if is_missing else text.strip() for text, is_missing in zip(texts, missing, strict=True)
    ]


def _table(frame: pd.DataFrame, form: str, digits: int) -> str:
    """Return a DataFrame as a table in the form "markdown", "latex" or "html"."""
    from tabulate import tabulate

    layout, escape, _ = _FORMS[form]
    index = frame.index
    headers, columns, alignments = [], [], []
    if index.name or not isinstance(index, pd.RangeIndex):
        for k, name in enumerate(index.names):
            headers.append("" if name is None else str(name))
            columns.append([label_name(label) for label in index.get_level_values(k)])
            alignments.append("left")
    for name, column in frame.items():
        headers.append(str(name))
        columns.append(_cells(str(name), column, digits))
        numeric = column.dtype.kind in "iuf" or frame.attrs.get("numeric")
        alignments.append("right" if numeric else "left")
    rows = [[escape(escaped(cell)) for cell in row] for row in zip(*columns, strict=True)]
    return str(
        tabulate(
            rows or [[""] * len(headers)],
            [escape(escaped(header)) for header in headers],
            layout,
            disable_numparse=True,
            colalign=alignments,
        )
    )


def render(blocks: Sequence[Block], form: str, digits: int) -> str:
    """Return lines of text and tables as one document, in the form "markdown", "latex" or "html".

    Numbers have at least `digits` significant digits, except that p-values have at most three.
    """
    _, _, escape_line = _FORMS[form]
    parts = []
    for block in blocks:
        if not isinstance(block, str):
            parts.append(_table(block, form, digits))
        elif block.strip():
            parts.append(escape_line(escaped(block.strip())))
    if form != "html":
        return "\n\n".join(parts) + "\n"
    # MathJax would otherwise typeset whatever lies between two dollar signs.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>\n"])


def notebook(blocks: Sequence[Block], digits: int = 4) -> str:
    """Return lines of text and tables as HTML for a notebook, with long tables cut short."""
    shown: list[Block] = []
    for block in blocks:
        if isinstance(block, str) or len(block) <= _MOST_SHOWN:
            shown.append(block)
        else:
            more = len(block) - _MOST_SHOWN // 2
            shown += [block.iloc[: _MOST_SHOWN // 2], f"{more} more rows; to_frame() has them all."]
    return render(shown, "html", digits)


def one_row(values: dict[str, float], decimals: int) -> pd.DataFrame:
    """Return named numbers as a table of one row, each rounded and formatted by itself."""
    cells = {
        name: [format_numbers([np.round(value, decimals)], 15)[0]] for name, value in values.items()
    }
    return as_numbers(pd.DataFrame(cells))


def as_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Mark a table of text as formatted numbers, to be aligned right, and return it."""
    frame.attrs["numeric"] = True
    return frame
