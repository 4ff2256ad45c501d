"""What to do about a generalized model that cannot be fitted as it stands."""

from mixedformula.engine.quadrature import MANY_POINTS
from mixedformula.formula import Design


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
