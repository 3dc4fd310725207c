"""The state that outlives the daemon: progress, findings, history and unsent events."""
