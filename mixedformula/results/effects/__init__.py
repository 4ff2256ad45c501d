"""The plot of effects: its predictors, the data behind it, and its text."""
