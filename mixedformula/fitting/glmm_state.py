"""A generalized model at one point, which a search starts from and a fit ends at."""

from dataclasses import dataclass

from mixedformula._types import Floats
from mixedformula.covariance import JointStructure
from mixedformula.engine.laplace import LaplaceCriterion
from mixedformula.engine.pirls import GeneralizedSystem
from mixedformula.engine.quadrature import QuadratureCriterion
from mixedformula.families import Family

# The fixed effects are scaled by the fewest levels that any term has, but by no fewer than these,
# since two or three levels would make their units too small beside those of theta.
_FEWEST_LEVELS = 8


@dataclass(frozen=True, eq=False)
class GlmmState:
    """A generalized model, with a point from which its criterion can be evaluated.

    Attributes
    ----------
    family : Family
        The distribution and its link.
    nAGQ : int
        The number of quadrature points: 1 is the Laplace approximation, and 0 is that
        approximation with beta found alongside the conditional modes.
    system : GeneralizedSystem
        X, Z, the offset and the likelihood.
    basis : ndarray of shape (p, p)
        Upper triangular; the system's coefficients are `basis @ beta`.
    phi : float
        The logarithm of the dispersion or shape, and 0 in a family that has neither.
    phi_is_estimated : bool
        Whether phi is a parameter of the criterion.
    coefficients : ndarray of shape (p,)
        The fixed effects at the point, in the system's basis.
    eta : ndarray of shape (n,)
        The linear predictor at the point.
    plain_quadrature : bool
        Whether quadrature is the Gauss-Hermite sum without safeguards, as some saved fits have it.
    """

    family: Family
    nAGQ: int
    system: GeneralizedSystem
    basis: Floats
    phi: float
    phi_is_estimated: bool
    coefficients: Floats
    eta: Floats
    plain_quadrature: bool = False

    @property
    def levels_for_scaling(self) -> int:
        """The number of levels by which a step in beta is made comparable with one in theta."""
        fewest = min((block.levels for block in self.system.effects.blocks), default=0)
        return max(fewest, _FEWEST_LEVELS)

    def new_criterion(self, structure: JointStructure) -> LaplaceCriterion:
        """Return a criterion that starts from this point; each search needs a separate one."""
        criterion_type = QuadratureCriterion if self.nAGQ > 1 else LaplaceCriterion
        criterion = criterion_type(
            self.system,
            structure,
            self.coefficients,
            self.eta,
            self.phi,
            phi_is_estimated=self.phi_is_estimated,
            joint=self.nAGQ == 0,
        )
        if isinstance(criterion, QuadratureCriterion):
            criterion.points = self.nAGQ
            criterion.plain = self.plain_quadrature
        return criterion
