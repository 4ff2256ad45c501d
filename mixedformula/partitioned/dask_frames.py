"""`lmer` on a Dask frame: its passes in order, and predictions that stay lazy."""

import pandas as pd

from mixedformula.errors import DataError, quietly
from mixedformula.fitting.call import Call
from mixedformula.fitting.checks import check_numeric_response
from mixedformula.fitting.from_statistics import design_without_rows, estimate_from_statistics
from mixedformula.fitting.options import LinearOptions
from mixedformula.fitting.sufficient_statistics import EstimatesWithoutRows
from mixedformula.formula import snapshot
from mixedformula.formula.evaluation.evaluator import CONSTANTS
from mixedformula.formula.syntax.model_formula import formula_for
from mixedformula.formula.syntax.tree import Name, walk
from mixedformula.formula.without_rows import DesignWithoutRows
from mixedformula.partitioned.fingerprint import Fingerprint
from mixedformula.partitioned.learning import Reading, learn
from mixedformula.partitioned.passes import WatchedFrame
from mixedformula.partitioned.sums import moments_of, sample_design, sample_of, sums_of


def reading_of(
    call: Call[LinearOptions], fingerprint: Fingerprint | None = None
) -> tuple[WatchedFrame, Reading]:
    """The frame with just the columns that are used, and how to read it.

    The fingerprint is that of earlier passes over the same columns, if there were any.
    """
    frame, options = call.data, call.options
    for name, value in options.by_row().items():
        if not isinstance(value, str | None):
            raise DataError(
                f"With a Dask frame, {name}= takes a column's name. Add the column with assign()."
            )
    keys = snapshot(pd.DataFrame(columns=frame.columns)).names
    formula = formula_for(call.formula, keys)
    nodes = (node for own in formula.variables.values() for node in walk(own))
    used = {node.name for node in nodes if isinstance(node, Name)}
    used |= set(options.named_columns().values())
    # With a name that is no column, the error should be able to suggest any of them.
    if used - {*CONSTANTS, "T", "F"} <= set(keys):
        frame = frame[[key for key in frame.columns if str(key) in used]]
    return WatchedFrame(frame, fingerprint), Reading(formula, options, {})


def estimate_partitioned(call: Call[LinearOptions]) -> EstimatesWithoutRows:
    """Make the passes, and fit their sums."""
    frame, reading = reading_of(call)
    reading = learn(frame, reading)
    sample = sample_of(frame, reading)
    sample.attrs.clear()
    with quietly():
        first = sample_design(reading, sample, None)
    check_numeric_response(first)
    moments = moments_of(frame, reading, first).noting(fingerprint=frame.fingerprint)
    design: DesignWithoutRows = design_without_rows(
        call, sample_design(reading, sample, moments), moments
    )
    return estimate_from_statistics(
        call, design, moments, sums_of(frame, reading, design.sample, moments)
    )
