"""The parity that the daemon keeps up: a slot for each segment, and an index of the slots."""
