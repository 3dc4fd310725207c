"""`scrubd verify`: one whole fresh read, and a verdict."""
