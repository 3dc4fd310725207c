"""The commands, a small file each. They format, and decide nothing."""
