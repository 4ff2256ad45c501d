"""The search for the minimum of a criterion, and the check that a minimum was reached.

`search.minimize` runs the whole of it. `problem.py` says what a criterion must provide, and
`tuning.py` holds the constants. The words template, root, chart, whitened and resolution are
defined in `mixedformula.covariance`.
"""
