"""Figures, drawn from numbers that are computed elsewhere. Only this folder uses matplotlib."""
