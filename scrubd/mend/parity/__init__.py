"""Takes lost bytes from the daemon's parity or a parity file, for the disk or for a copy."""
