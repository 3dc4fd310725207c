"""What `simulate`, `tune` and `risk` share."""
