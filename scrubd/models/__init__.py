"""Simulation, tuning and risk. Needs the optional extra `models`."""
