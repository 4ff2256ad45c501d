"""The fit classes, and the tables and plots that their methods return."""
