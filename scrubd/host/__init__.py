"""How a command reaches a disk and what is known of it, whether the daemon is up or down."""
