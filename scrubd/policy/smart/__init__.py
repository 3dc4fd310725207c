"""When to ask a drive for SMART, and what its reports mean."""
