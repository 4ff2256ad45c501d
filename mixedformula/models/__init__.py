"""The fitting functions, and the classes of their results."""
