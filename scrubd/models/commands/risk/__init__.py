"""`scrubd risk` and its subcommands."""
