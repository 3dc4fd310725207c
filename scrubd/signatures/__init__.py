"""Algebraic signatures, their files, and mirror and parity checks."""
