"""Which segment comes next, and when it is due."""
