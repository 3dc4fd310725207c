"""Partition tables and loop devices."""
