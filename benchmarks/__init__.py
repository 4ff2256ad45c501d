"""Benchmarks and studies; `nox -l` lists the sessions that run them."""
