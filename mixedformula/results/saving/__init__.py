"""What a saved file holds of a fit, and how the fit is made again from it."""
