"""The read loop, and what the daemon and the commands need beside it."""
