"""Parity for one disk, held on another. What a `file` and the `store` share lies here."""
