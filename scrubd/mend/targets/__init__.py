"""How bytes reach the disk: by the device itself, a file, free space, or below a thin pool."""
