"""Fitting `lmer` to a Dask frame, by passes that each reduce the partitions to a small summary.

In order, the passes find what transformations such as scale() need to know, take a sample with
every level to build the design on, find how to condition its columns, and sum the cross-products.
Only `passes.py` imports Dask.
"""
