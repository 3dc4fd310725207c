"""What to read next, and when. Pure: no I/O, no clock, no threads."""
