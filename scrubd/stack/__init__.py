"""From a sector to a file, through the layers above a disk; and their own repairs."""
