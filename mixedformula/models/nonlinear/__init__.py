"""Nonlinear mixed models: all that `nlmer` adds to the shared core."""
