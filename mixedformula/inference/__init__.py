"""Functions of a frozen record of a fit."""
