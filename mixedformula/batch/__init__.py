"""One linear design fitted to many responses at once, by array operations over the responses."""
