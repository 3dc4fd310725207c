"""md arrays."""
