"""One disk in the daemon: the owner of its state, and the threads that work for it."""
