"""What to do about a generalized model that cannot be fitted as it stands."""

from mixedformula.engine.quadrature import MANY_POINTS
from mixedformula.families import Family
from mixedformula.formula import Design

# Links under which some linear predictors give no valid mean.
_BOUNDED = {"identity", "sqrt", "inverse", "1/mu^2"}


def has_edge(family: Family) -> bool:
    """Whether the linear predictor must stay on one side of zero for the mean to be valid."""
    if family.name == "gaussian":
        return False
    return family.link in _BOUNDED or (family.name, family.link) == ("binomial", "log")


def edge_remedy(family: Family) -> str:
    """Name the link under which every linear predictor is valid."""
    link = "logit" if family.name == "binomial" else "log"
    return f"Use the {link} link, which has no such edge."


def allows_quadrature(design: Design) -> bool:
    """Whether the model has a single scalar term."""
    return sum(len(term.columns) for term in design.terms) == 1


def approximation_remedy(design: Design, curvature: bool, group: str = "") -> str:
    """What to do where the approximation fails, through its `curvature` or for a `group`."""
    if allows_quadrature(design):
        return f"Fit with nAGQ={MANY_POINTS}, which integrates by quadrature."
    group = group or design.terms[0].group.name
    simpler = f"(1 | {group}) as the only random-effects term, which allows quadrature."
    if not curvature:
        return f"Keep {simpler}"
    if design.y.min() > 0:
        return f"Use families.Gamma(link='log'), whose curvature cannot vanish, or keep {simpler}"
    return f"Use lmer(), whose likelihood is exact, or keep {simpler}"
