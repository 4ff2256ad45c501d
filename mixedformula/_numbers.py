"""R's way of writing numbers, for labels and for tables alike."""

import math
from collections.abc import Iterable


def _exponent_and_digits(value: float, digits: int) -> tuple[int, int]:
    """Return a value's decimal exponent, and its significant digits once rounded to `digits`.

    Trailing zeros are not counted, so 1200.0 gives (3, 2).
    """
    if value == 0:
        return 0, 1
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    return int(exponent), len(mantissa.replace(".", "").rstrip("0"))


def _non_finite_text(value: float, missing: str) -> str:
    """Return R's text for an infinite value, or `missing` for NaN."""
    if math.isnan(value):
        return missing
    return "Inf" if value > 0 else "-Inf"


def _common_format(numbers: list[float], digits: int, nsmall: int) -> str:
    """Return the format for some finite numbers: fixed, unless scientific is narrower."""
    if not numbers:
        return ".0f"
    parts = [(1 if x < 0 else 0, *_exponent_and_digits(x, digits)) for x in numbers]

    decimals = max(max(shown - exponent - 1, 0) for _, exponent, shown in parts)
    fixed_width = max(sign_width + max(exponent + 1, 1) for sign_width, exponent, _ in parts)
    if decimals:
        fixed_width += 1 + decimals

    mantissa_decimals = max(shown for _, _, shown in parts) - 1
    scientific_width = max(sign_width for sign_width, _, _ in parts) + len("1e+00")
    if mantissa_decimals:
        scientific_width += 1 + mantissa_decimals
    if any(abs(exponent) >= 100 for _, exponent, _ in parts):
        scientific_width += 1

    if fixed_width <= scientific_width:
        return f".{max(decimals, nsmall)}f"
    return f".{mantissa_decimals}e"


def format_numbers(
    values: Iterable[float], digits: int = 7, nsmall: int = 0, missing: str = "NA"
) -> list[str]:
    """Return numbers as text of one width and notation, as R's ``format`` does.

    Every value shows at least `digits` significant digits, apart from trailing zeros. The notation
    is fixed unless scientific is narrower, and fixed notation has at least `nsmall` decimals. NaN
    is written as `missing`.
    """
    numbers = [float(value) + 0.0 for value in values]  # adding 0.0 turns -0.0 into 0.0
    layout = _common_format([x for x in numbers if math.isfinite(x)], digits, nsmall)
    texts = [
        format(x, layout) if math.isfinite(x) else _non_finite_text(x, missing) for x in numbers
    ]
    width = max(map(len, texts), default=0)
    return [text.rjust(width) for text in texts]


def number_text(value: float) -> str:
    """Return a number as text with up to 15 significant digits, as R's ``as.character`` does."""
    return format_numbers([value], 15)[0]
