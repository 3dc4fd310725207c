"""`scrubd status`."""
