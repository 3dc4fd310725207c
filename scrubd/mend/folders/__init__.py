"""Puts back the names that a bad block of a folder held. `way` tells how."""
