"""The public methods of a fit, as one mixin for each job.

A mixin relies on `FitBase` alone, never on another mixin, and its methods are thin.
"""
