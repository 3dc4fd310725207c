"""Algebraic signatures: the value, its two file formats, and the checks that they allow."""
