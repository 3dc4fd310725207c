"""The settings: one table of them, and the reading of the file that users write."""
