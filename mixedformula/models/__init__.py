"""The entry points. A folder here holds the whole of one add-on."""
