"""Signatures and parity: what a disk held, to compare it with and to rebuild it from."""
