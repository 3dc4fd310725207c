"""The only code that touches devices, sysfs, smartctl or other tools."""
