"""Linear fits with correlated or unequal residuals: from the user's structures to the estimates."""
