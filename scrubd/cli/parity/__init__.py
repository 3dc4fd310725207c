"""`scrubd parity` and its subcommands."""
