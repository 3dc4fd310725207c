"""All that is known of one disk, and what can be done with that. It starts no thread."""
