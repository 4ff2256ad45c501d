"""What to write in place of the attributes that fits have in statsmodels, lme4 and scikit-learn."""

from mixedformula.fitting.abilities import Ability

_COEFFICIENTS = "summary().coefficients"

FIT_HABITS = {
    # statsmodels
    "params": "fixef() for the fixed effects, and VarCorr() for the variances",
    "fe_params": "fixef()",
    "bse": f"{_COEFFICIENTS}['Std. Error']",
    "bse_fe": f"{_COEFFICIENTS}['Std. Error']",
    "bse_re": "confint('theta_'), since a variance's standard error gives a poor interval",
    "tvalues": _COEFFICIENTS,
    "pvalues": "summary(ddf='Satterthwaite').coefficients",
    "conf_int": "confint(), or for Wald's intervals confint(method='Wald')",
    "cov_params": "vcov()",
    "cov_re": "VarCorr()",
    "vcomp": "VarCorr()",
    "random_effects": "ranef()",
    "random_effects_cov": "ranef().to_frame(), which has the conditional standard deviations",
    "scale": "sigma() ** 2",
    "resid": "residuals()",
    "resid_response": "residuals('response')",
    "resid_pearson": "residuals('pearson')",
    "resid_deviance": "residuals('deviance')",
    "resid_working": "residuals('working')",
    "fittedvalues": "fitted()",
    "llf": "logLik()",
    "aic": "AIC()",
    "bic": "BIC()",
    "df_resid": "df_residual()",
    "converged": "convergence().converged",
    "rsquared": "r2()",
    "t_test": "contest(L, joint=False)",
    "f_test": "contest(L)",
    "wald_test": "contest(L)",
    "wald_test_terms": "anova()",
    "t_test_pairwise": "emmeans(column).pairs()",
    "compare_lr_test": "mixedformula.anova(smaller, larger)",
    "get_prediction": "predict(newdata, interval='confidence')",
    "get_influence": "influence()",
    "profile_re": "profile()",
    "summary2": "summary()",
    "model": "getME('X'), getME('Z') and getME('y') for the model's matrices",
    "exog": "getME('X')",
    "endog": "getME('y')",
    "exog_names": "fixef().index",
    "fit": "it as it is, since it is already fitted: summary() shows the results",
    # R and scikit-learn
    "coefficients": f"fixef(), or {_COEFFICIENTS} for the table",
    "coefs": f"fixef(), or {_COEFFICIENTS} for the table",
    "coef_": "fixef()",
    "intercept_": "fixef()['(Intercept)']",
    "model_matrix": "getME('X')",
    "theta": "getME('theta')",
    "beta": "fixef()",
    "to_frame": "tidy(), or summary().to_frame()",
    "to_markdown": "summary().to_markdown()",
    "to_latex": "summary().to_latex()",
    "to_html": "summary().to_html()",
}

# The advice above that needs an ability, with what a fit that lacks the ability is told instead.
HABITS_WITHOUT_ABILITY = {
    "bse_re": (Ability.PROFILES, "confint('theta_', method='boot')"),
    "profile_re": (Ability.PROFILES, "confint('theta_', method='boot')"),
    "conf_int": (Ability.PROFILES, "confint(method='Wald')"),
    "pvalues": (Ability.DENOMINATOR_DF, _COEFFICIENTS),
}
