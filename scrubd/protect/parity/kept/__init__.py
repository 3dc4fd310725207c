"""The bytes that are rebuilt from the store, and kept until `scrubd-mend` writes them."""
