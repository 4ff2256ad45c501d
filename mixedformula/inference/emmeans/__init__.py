"""Estimated marginal means: the reference grid, contrasts and their adjustments."""
