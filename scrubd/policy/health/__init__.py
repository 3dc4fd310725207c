"""One verdict for each disk, and what the verdicts mean for the arrays on them."""
