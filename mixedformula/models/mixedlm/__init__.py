"""statsmodels' interface to linear mixed models, as an adapter over `lmer`.

`arrays` and `formulas` turn the user's arguments into `Arrays`. `translation` restates those as a
formula and a data frame for `lmer`, and `bridge` fits that and maps the estimates back. `model`,
`results` and `params` have the classes that a user sees.
"""
