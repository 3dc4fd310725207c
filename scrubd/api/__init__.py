"""What any front end can ask of scrubd, whether the daemon is up or down."""
