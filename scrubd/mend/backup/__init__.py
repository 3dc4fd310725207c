"""`--from`: finds the copies of damaged files, and proves that they have the lost bytes."""
