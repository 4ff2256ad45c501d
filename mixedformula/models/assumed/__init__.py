"""Models that are made from assumed values, before there is a response to fit."""
