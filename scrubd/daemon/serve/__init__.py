"""What the daemon answers: the control socket and the metrics."""
