"""The commands `simulate`, `tune` and `risk`."""
