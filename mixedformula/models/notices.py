"""What a fit has to tell: as warnings when it is made, and as the last lines of its text."""

from mixedformula.errors import ConvergenceWarning, DataWarning, SingularFitWarning, warn
from mixedformula.inference.record import Estimates
from mixedformula.inference.singular import collapses


def _singular(estimates: Estimates) -> str | None:
    found = collapses(estimates) + estimates.other_boundaries()
    return f"boundary (singular) fit: {'; '.join(found)}" if found else None


def _stopped_short(estimates: Estimates) -> str | None:
    search = estimates.search
    if search.converged:
        return None
    return (
        f"optimizer ({search.optimizer}) did not converge: the criterion can fall by at least "
        f"{search.check.remaining:.2g} more ({search.message})"
    )


def warn_if_stopped(estimates: Estimates) -> None:
    """Warn of a search that stopped short."""
    if message := _stopped_short(estimates):
        remedy = "Raise maxfun or lower tol in the control, or compare optimizers with allFit()."
        warn(f"The {message}. {remedy}", ConvergenceWarning)


def announce(estimates: Estimates) -> None:
    """Warn of all that a new fit has to tell."""
    warn_if_stopped(estimates)
    for finding, advice in estimates.cautions():
        warn(f"{finding[0].upper()}{finding[1:]}. {advice}", DataWarning)
    if message := _singular(estimates):
        remedy = "The estimates stand, but the data support a simpler random-effects structure."
        warn(f"{message}. {remedy}", SingularFitWarning)


def notes(estimates: Estimates) -> tuple[str, ...]:
    """The lines under a printed fit."""
    design, lines = estimates.design, []
    for count, reason in (
        (design.n_missing, "missing values"),
        (design.n_zero_weight, "weight 0"),
    ):
        if count:
            lines.append(f"fit warnings: dropped {count} row{'s' * (count > 1)} with {reason}")
    lines += [f"fit warnings: {finding}" for finding, _ in estimates.cautions()]
    if design.dropped:
        dropped = ", ".join(design.dropped)
        lines.append(f"fixed-effect model matrix is rank deficient so dropping {dropped}")
    return (*lines, *filter(None, (_stopped_short(estimates), _singular(estimates))))
