"""Runs smartctl and parses what it prints."""
