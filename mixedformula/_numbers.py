"""R's way of writing numbers, for labels and for tables alike."""

import math
from collections.abc import Iterable


def _significant(value: float, digits: int) -> tuple[int, int]:
    """The decimal exponent, and the fewest digits that show a value as well as `digits` do."""
    if value == 0:
        return 0, 1
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    return int(exponent), len(mantissa.replace(".", "").rstrip("0"))


def _special(value: float, missing: str) -> str:
    return missing if math.isnan(value) else "Inf" if value > 0 else "-Inf"


def format_numbers(
    values: Iterable[float], digits: int = 7, nsmall: int = 0, missing: str = "NA"
) -> list[str]:
    """R's `format`: one width and notation, with `digits` significant digits in every value.

    The notation is fixed unless scientific is narrower; fixed has at least `nsmall` decimals.
    """
    numbers = [float(value) + 0.0 for value in values]
    parts = [(x < 0, *_significant(x, digits)) for x in numbers if math.isfinite(x)]
    layout = ".0f"
    if parts:
        decimals = max(max(shown - exponent - 1, 0) for _, exponent, shown in parts)
        left = max(negative + max(exponent + 1, 1) for negative, exponent, _ in parts)
        mantissa = max(shown for _, _, shown in parts) - 1
        scientific = any(part[0] for part in parts) + (mantissa > 0) + mantissa + 5
        scientific += any(abs(exponent) >= 100 for _, exponent, _ in parts)
        fixed = left + decimals + (decimals > 0) <= scientific
        layout = f".{max(decimals, nsmall)}f" if fixed else f".{mantissa}e"
    texts = [format(x, layout) if math.isfinite(x) else _special(x, missing) for x in numbers]
    width = max(map(len, texts), default=0)
    return [text.rjust(width) for text in texts]


def number_text(value: float) -> str:
    """R's `as.character` of a double."""
    return format_numbers([value], 15)[0]
