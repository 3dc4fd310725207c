"""The values that every layer shares: ranges, reads and findings, and their way to JSON."""
