"""The Newton method, other optimizers behind the same interface, and the optimality check."""
