"""Reads a range of a device and narrows its failures."""
