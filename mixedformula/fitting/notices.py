"""What a fit has to tell: as warnings when it is made, and as the last lines of its text."""

from mixedformula.errors import ConvergenceWarning, DataWarning, SingularFitWarning, warn
from mixedformula.fitting.control import Control
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.singular import singular_terms


def _singular(estimates: Estimates) -> str | None:
    found = singular_terms(estimates) + estimates.other_boundaries()
    return f"boundary (singular) fit: {'; '.join(found)}" if found else None


def _stopped_short(estimates: Estimates) -> str | None:
    search = estimates.search
    if search.converged:
        return None
    return (
        f"optimizer ({search.optimizer}) did not converge: the criterion can fall by at least "
        f"{search.check.remaining:.2g} more ({search.message})"
    )


def _stopping_remedy(estimates: Estimates, control: Control) -> str:
    """Name what held this search back; an option that did not is no remedy."""
    if control.maxfun is not None and estimates.search.evaluations >= control.maxfun:
        return "Raise maxfun in the control, or leave it out."
    if control.tol > Control().tol:
        return "Lower tol in the control, or leave it out."
    if cautions := estimates.cautions():
        return f"The likely cause is that {cautions[0][0]}. {cautions[0][1]}"
    if control.optimizer != "newton":
        return "Use the default optimizer, 'newton'."
    return "Compare optimizers with allFit(), or simplify the random effects."


def warn_if_stopped(
    estimates: Estimates, control: Control | None = None, remedy: str | None = None
) -> None:
    """Warn of a search that stopped short; a caller with options of its own gives the `remedy`."""
    if message := _stopped_short(estimates):
        remedy = remedy or _stopping_remedy(estimates, control or Control())
        warn(f"The {message}. {remedy}", ConvergenceWarning)


def announce(
    estimates: Estimates, control: Control | None = None, stopping_remedy: str | None = None
) -> None:
    """Warn of all that a new fit has to tell."""
    warn_if_stopped(estimates, control, stopping_remedy)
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
