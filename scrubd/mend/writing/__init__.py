"""What goes round a write: the journal before it, and the proof and the verdict after it."""
