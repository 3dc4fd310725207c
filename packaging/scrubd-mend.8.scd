scrubd-mend(8)

; describe.py puts the options' own help in place of the marker under OPTIONS.

# NAME

scrubd-mend - rewrite a bad sector, so that the drive replaces it

# SYNOPSIS

*scrubd-mend* _DISK_ [*--from* _BACKUP\_FOLDER_] [*--fill-free-space*]

*scrubd-mend* _DISK_ *--to* _FOLDER_ [*--parity* _FILE_]

*scrubd-mend* _DISK_ *--from* _BACKUP\_FILE_ [*--lose-data*]

*scrubd-mend* _DISK_ *--parity* _FILE_ [*--mapfile* _FILE_] [*--undo-changes*]

*scrubd-mend* _DISK_ *--zero* [*--fill-free-space*] [*--lose-data*]

*scrubd-mend* _DISK_ *--refresh* [*--fill-free-space* | *--whole-disk*] [*--journal* _FOLDER_]

Each may be limited with *--file* _PATH_ or *--at* _OFFSET_.

# DESCRIPTION

A drive replaces a bad sector only when that sector is written. *scrubd*(8)
finds such sectors and never writes. *scrubd-mend* does the writing, and only a
person runs it. *scrubd status* prints the command that fits each finding.

With no option, or with *--from* and the folder of a backup, it makes one plan
for all of the disk's findings: from parity, from each file's copy in that folder, and by
clearing free space. That plan writes only proven bytes and gives up no data,
and it ends with what is left and the command for that.

It shows its plan and asks first. It writes only to the places that scrubd has
listed, or with *--refresh* the bytes that it has just read twice. It writes to
a device only while nothing else uses it. On a mounted ext4 or XFS it writes
through the file, which no other program may have open. Afterwards it reads the
place again and records the result, whether the daemon is up or down.

A place is healed only if it reads back as it was written, and its bytes are
proven to be those that belong there now. Otherwise it stays listed as corrupt.
The manual says what proves a backup.

With *--parity* it needs no findings, and takes an image or a clone too. It
writes only to a disk that is not in use. It rebuilds unreadable sectors, those
that a copy lacks, and with *--undo-changes* all that differ. Rebuilt bytes that
may be out of date are written only with *--undo-changes* and *--at*.

If it is killed, run the same command again.

# OPTIONS

@OPTIONS@

# EXIT STATUS

*0*
	The places that this run was about read well, or this was a dry run.

*1*
	Something was refused or failed. The message says what to do next.

*2*
	Wrong usage.

*3*
	A place is still unreadable or slow, or its data is in doubt or was given up.

*78*
	The config is bad.

# FILES

_/var/lib/scrubd/mend_
	What a run keeps so that the next one can finish its work.

_/usr/share/doc/scrubd_
	The manual. Start at README.md.

# SEE ALSO

*scrubd*(8), *ddrescue*(1), *hdparm*(8)
