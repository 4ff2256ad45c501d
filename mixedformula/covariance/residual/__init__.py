"""The covariance of the residuals: correlated within groups, and of unequal variance.

In units of sigma^2 the residuals have the covariance R = D C D (Pinheiro and Bates 2000, chapter
5). The diagonal D holds each row's relative SD, which is the product of the variance functions
over the square root of the row's known weight. The correlation matrix C is block-diagonal by group.
Q is the inverse of R. The modules take arrays and give arrays, and use these words.

natural parameters
    The parameters that are reported, such as a correlation or a range. The search moves in
    unbounded parameters, of which the natural ones are a smooth function.
separation
    The number on which the correlation of two rows depends: a lag, a distance, or a code for their
    pair of visits.
pairs
    The fixed list of pairs of rows at which Q can be nonzero. A symmetric matrix is the sum over
    the pairs (i, j) of a value times (e_i e_j' + e_j e_i') / 2, so a list may name a pair in both
    orders, or once with a doubled value.
arm
    A set of groups that has correlation parameters to itself, as the arm of a trial can.

To add a correlation structure, write a subclass of `CorrelationFunction`; for a variance
structure, a subclass of `VarianceFunction`. Then name it in `fitting/residual/`.
"""

from mixedformula.covariance.residual.structure import Residual, ResidualStructure

__all__ = ["Residual", "ResidualStructure"]
