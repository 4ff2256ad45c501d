"""The saved format: a ZIP file of JSON and raw arrays, and pandas values written in those."""
