"""Spin-ups, standby and heat."""
