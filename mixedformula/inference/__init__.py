"""Tests, intervals, predictions and diagnostics, computed from the estimates of a fit."""
