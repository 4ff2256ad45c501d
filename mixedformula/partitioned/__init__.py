"""Passes over a Dask frame's partitions, each of which adds up a small summary of the rows.

Transformations learn their state, a sample with every level gives the design, triangles condition
it, and then come the cross-products. `passes.py` alone imports Dask.
"""
