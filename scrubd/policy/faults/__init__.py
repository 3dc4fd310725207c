"""What to do when a read fails."""
