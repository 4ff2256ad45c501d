"""From a formula's text to its tree and its terms. Nothing here reads data."""
