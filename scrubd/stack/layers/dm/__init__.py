"""The device mapper: LVM, LUKS and multipath."""
