"""statsmodels' interface to linear mixed models, as an adapter over `lmer`'s stages."""
