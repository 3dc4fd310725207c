"""What every plan is made from: the disk, the chosen places, and what lies at each."""
