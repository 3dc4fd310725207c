"""Reading a device, and its I/O counters."""
