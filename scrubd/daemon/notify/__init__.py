"""What the daemon announces: events, and its state to systemd."""
