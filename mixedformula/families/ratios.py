"""The kinds of ratio that the exponential of a coefficient can be, and their names in a paper."""

from typing import NamedTuple


class Ratio(NamedTuple):
    """The words for one kind of ratio.

    Attributes
    ----------
    name : str
        What a table or an axis calls the ratio, such as "odds ratio".
    symbol : str
        What a sentence calls the ratio, such as "OR".
    quantity : str
        What it is a ratio of, such as "odds". An exponentiated intercept is such a quantity.
    """

    name: str
    symbol: str
    quantity: str


ODDS_RATIO = Ratio("odds ratio", "OR", "odds")
RISK_RATIO = Ratio("risk ratio", "RR", "risk")
HAZARD_RATIO = Ratio("hazard ratio", "HR", "cumulative hazard")
RATE_RATIO = Ratio("rate ratio", "IRR", "rate")
MEAN_RATIO = Ratio("ratio of means", "ratio", "mean")
GEOMETRIC_MEAN_RATIO = Ratio("ratio of geometric means", "ratio", "geometric mean")
