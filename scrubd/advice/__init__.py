"""What is wrong with a disk, how grave that is, and the words and next steps for it."""
