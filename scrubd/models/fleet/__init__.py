"""Scrubbing policies on a modelled fleet, for `simulate` and `tune`."""
