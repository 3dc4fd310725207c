"""Keeps each disk's parity up, on the reads that the daemon makes anyway.

The read loop copies a segment. The thread of the disk's table compares it, and has the `Keeper` sum
it up in a slot if the store needs one. The `StoreWriter` stores the slots in batches. Its thread is
the only one that touches the parity's disk, which may be busy, asleep or hung. What cannot be
stored is marked in the index as waiting, and `CatchUp` has it read again once it can be.

None of this is imported until a disk has `parity`.
"""
