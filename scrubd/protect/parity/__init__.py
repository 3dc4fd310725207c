"""Parity for one disk, in a file on another. docs/parity.md has the scheme and the format."""
