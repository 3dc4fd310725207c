"""What lies on a disk: partitions, md, LVM and filesystems."""
