"""The parameters of a residual structure as a saved fit holds them.

They are natural parameters, so that a file does not depend on how the search represents them.
"""

from copy import copy

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance.residual import Residual, ResidualStructure
from mixedformula.covariance.residual.base import ResidualPart
from mixedformula.covariance.residual.correlation import WithinGroups
from mixedformula.covariance.residual.distances import ContinuousFirstOrder, ExponentialDecay

# Rounding can put natural parameters that were near a bound on it, where they have no unbounded
# ones. They are then moved inward, by the least of these shares of the way that suffices.
_INWARD_SHARES = (0.0, 1e-15, 1e-13, 1e-11, 1e-9)


def parameters_to_save(residual: Residual) -> list[Floats | None]:
    """Return each part's natural parameters, or None for a part that has no estimated ones."""
    structure = residual.structure
    parts = zip(structure.parts, structure.split(residual.parameters), strict=True)
    with np.errstate(over="ignore"):
        return [
            _as_saved(part).natural(values) if part.names and k not in structure.fixed else None
            for k, (part, values) in enumerate(parts)
        ]


def restored_parameters(structure: ResidualStructure, saved: list[Floats | None]) -> Floats:
    """Return the unbounded parameters for those of `parameters_to_save`, or raise ValueError."""
    if len(saved) != len(structure.parts):
        raise ValueError("its residual parameters are for other structures")
    by_part = [
        _unbounded(_as_saved(part), natural)
        if part.names and k not in structure.fixed
        else np.empty(0)
        for k, (part, natural) in enumerate(zip(structure.parts, saved, strict=True))
    ]
    return structure.join(by_part)


def _as_saved(part: ResidualPart) -> ResidualPart:
    """Return a part with the same unbounded parameters, whose natural ones are those of a file.

    Only Phi ** distance differs, which is saved by its range. In some units of time, Phi itself
    rounds to 0 or to 1.
    """
    if isinstance(part, WithinGroups) and isinstance(part.function, ContinuousFirstOrder):
        by_range = copy(part)
        by_range.function = ExponentialDecay(part.function.typical_distance, has_nugget=False)
        return by_range
    return part


def _unbounded(part: ResidualPart, natural: Floats | None) -> Floats:
    """Return one part's unbounded parameters for natural ones, or raise ValueError if none are."""
    if natural is None or np.shape(natural) != (len(part.names),):
        raise ValueError("it has the wrong number of residual parameters")
    inside = part.natural(np.zeros(len(part.names)))
    for share in _INWARD_SHARES:
        try:
            with np.errstate(all="ignore"):
                parameters = part.unbounded(natural + share * (inside - natural))
        except np.linalg.LinAlgError:
            continue
        if np.isfinite(parameters).all():
            return parameters
    raise ValueError("its residual parameters give no valid covariance")
