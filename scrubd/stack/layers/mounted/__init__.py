"""Any mounted filesystem that has no layer of its own, such as exFAT, FAT, HFS+ and F2FS."""
