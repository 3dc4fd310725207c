"""A module or a folder for each storage layer."""
