"""lme4 for Python."""
