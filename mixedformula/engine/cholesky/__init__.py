"""The blocked Cholesky factor: its plan, its blocks and their arithmetic."""
