"""A scripted 512e SATA drive, with a cache, a motor, SMART, real sense data and a log of commands.

`mechanism` is the drive, and its `Traits` hold every assumption about it. `ata` and `scsi` are its
commands. The fixture `plug_drive` of tests/vm puts it behind the guest's real kernel, over `iscsi`,
on an HBA ("hba"), a UAS bridge ("uas") or a plain USB bridge ("bot"). Unit tests put it behind the
stand-in of `kernel`, where no time passes.

It does one command at a time, and libata is not in the path. QEMU drops descriptor sense, so there
an error past 2 TiB has no address, and `hdparm -C` says "unknown". Plugging or unplugging on "hba"
makes udev read the other disks there, so plug everything first when you count spin-ups.
"""

BUSES = ("hba", "uas", "bot")
