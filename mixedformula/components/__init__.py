"""Variance components where the residual variances are known and there are no fixed effects.

The model is y = Z u + e. Each effect u_i has the variance of its group, and row j the residual
variance 1 / W_hat[j]. Group ids count from 0, and Z may be dense or sparse. `estimate` runs any of
the estimators, and `study` compares them by simulation.
"""

from mixedformula.components.inputs import group_map, make_weights
from mixedformula.components.likelihood import est_em_ml, est_ml
from mixedformula.components.linalg import diag_of_Hinv, eig_truncate_Sigma, solve_H
from mixedformula.components.moments import est_mom_cut, est_mom_naive, est_mom_unbias, est_u_hat
from mixedformula.components.ridge import (
    est_fixedridge_C,
    est_fixedridge_C_adj,
    est_fixedridge_u,
    tune_lambda,
)
from mixedformula.components.simulation import (
    make_design,
    make_factors,
    make_surrogate,
    mse_average,
    mse_by_group,
    study,
)
from mixedformula.components.table import estimate

__all__ = [
    "diag_of_Hinv",
    "eig_truncate_Sigma",
    "est_em_ml",
    "est_fixedridge_C",
    "est_fixedridge_C_adj",
    "est_fixedridge_u",
    "est_ml",
    "est_mom_cut",
    "est_mom_naive",
    "est_mom_unbias",
    "est_u_hat",
    "estimate",
    "group_map",
    "make_design",
    "make_factors",
    "make_surrogate",
    "make_weights",
    "mse_average",
    "mse_by_group",
    "solve_H",
    "study",
    "tune_lambda",
]
