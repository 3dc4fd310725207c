"""Which disks the host has, and who each of them is."""
