"""The saved format: a ZIP file of JSON and raw arrays, and how pandas values are written in it."""
