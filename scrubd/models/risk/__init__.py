"""The chance of losing data, for `risk`."""
