scrubd-mend(8)

; describe.py puts the options' own help in place of the marker under OPTIONS.

# NAME

scrubd-mend - rewrite a bad sector, so that the drive replaces it

# SYNOPSIS

*scrubd-mend* _DISK_ *--from* _BACKUP\_FILE_ [*--file* _PATH_]

*scrubd-mend* _DISK_ *--parity* _FILE_ [*--mapfile* _FILE_] [*--undo-changes*]

*scrubd-mend* _DISK_ *--zero* [*--fill-free-space*] [*--lose-data*]

*scrubd-mend* _DISK_ *--refresh* [*--fill-free-space* | *--whole-disk*]

# DESCRIPTION

A drive replaces a bad sector only when that sector is written. *scrubd*(8)
finds such sectors and never writes. *scrubd-mend* does the writing, and only a
person runs it. *scrubd status* prints the command that fits each finding.

It shows its plan and asks first. It writes only where a read has failed just
before, or with *--refresh* the bytes that it has just read twice. It writes to
a device only while nothing else uses it. On a mounted ext4 or XFS it writes
through the file, which no other program may have open. Afterwards it reads the
place again and records the result, whether the daemon is up or down.

With *--parity* it needs no findings, and takes an image or a clone too. It
writes only bytes that it has rebuilt and proven, and only to a disk that is not
in use. Besides unreadable sectors, those are the ones that a copy lacks, and
with *--undo-changes* all that differ. parity.md in the manual has the details.

If it is killed, run the same command again.

# OPTIONS

@OPTIONS@

# EXIT STATUS

*0*
	The places that this run was about read well, or this was a dry run.

*1*
	Something was refused or failed. The message gives the way on.

*2*
	Wrong usage.

*3*
	A place is still unreadable or slow, or its data was given up.

*78*
	The config is bad.

# FILES

_/var/lib/scrubd/mend_
	What a run keeps so that the next one can finish its work.

_/usr/share/doc/scrubd_
	The manual. Start at bad-sector.md.

# SEE ALSO

*scrubd*(8), *ddrescue*(1), *hdparm*(8)
