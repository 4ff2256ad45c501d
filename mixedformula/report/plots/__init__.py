"""Figures, from numbers that are computed elsewhere. Only these modules use matplotlib."""
