"""From a bad sector to the partition, array, volume and file, and to its repair."""
