"""The power of a test of the fixed effects, by simulation (Green and MacLeod 2016)."""
