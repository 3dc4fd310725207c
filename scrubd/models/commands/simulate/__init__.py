"""`scrubd simulate`."""
