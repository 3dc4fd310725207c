"""`scrubd signatures` and its subcommands."""
