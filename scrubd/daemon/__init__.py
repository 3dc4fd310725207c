"""The service: a worker per disk, their supervisor, the control socket, metrics and events."""
