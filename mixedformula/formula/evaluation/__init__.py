"""R's operators and functions, applied to the columns of a table."""
