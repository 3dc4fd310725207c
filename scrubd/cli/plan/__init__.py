"""`scrubd plan`."""
