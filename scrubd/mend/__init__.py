"""`scrubd-mend`: the only code that writes to a disk. Nothing else imports it."""
