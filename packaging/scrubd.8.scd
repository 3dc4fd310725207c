scrubd(8)

; describe.py puts the commands' own help in place of the marker under COMMANDS.

# NAME

scrubd - find unreadable disk sectors before you need them

# SYNOPSIS

*scrubd* _COMMAND_ [_OPTIONS_] [_ARGUMENTS_]

*scrubd* *--help* | *--version*

# DESCRIPTION

A sector can go bad and stay unnoticed until a rebuild or a restore needs it.
*scrubd* reads every sector of the machine's disks in their idle time, follows
their SMART counters, and reports what can no longer be read. It never opens a
disk for writing, and it leaves sleeping disks asleep unless its policy says
otherwise.

The service needs no setting up. *scrubd status* says what each disk is doing
and whether anything needs you. *scrubd.yaml*(5) lists the settings, which
*systemctl reload scrubd* checks and applies.

A _DISK_ is a path, a link to it, an id or a serial number. Offsets and sizes
are bytes, bare or with a unit. Results go to standard output, progress and
messages to standard error. Every command takes *-h* or *--help*.

# COMMANDS

@COMMANDS@

# EXIT STATUS

*0*
	Done, and nothing is wrong.

*1*
	The job could not be done.

*2*
	Wrong usage.

*3*
	Done, and the disk has bad or corrupt sectors. For *status* and *errors*:
	some that are not yet acknowledged. For *status* also a SMART warning that is
	not, or a disk whose health is urgent. For *verify* also any health but ok, and
	with *--erased* a disk on which data is left.

*78*
	The config is bad. systemd does not restart the service after this.

# SIGNALS

*SIGHUP*
	The daemon reloads its config. If the file is bad, it keeps the old
	settings.

*SIGTERM*
	The daemon saves its progress and stops.

# ENVIRONMENT

*NO\_COLOR*
	If set, output has no colour.

# FILES

_/etc/scrubd.yaml_
	The config. Without it, the defaults hold.

_/var/lib/scrubd_
	Progress, findings and SMART history.

_/run/scrubd/control.sock_
	The control socket, for root alone.

_/run/scrubd/control.sock.verify_
	That of the temporary daemon which *verify* starts if none is running.

_/run/scrubd/notice_
	One line, shown at login, for as long as something needs attention.

_/usr/share/scrubd_
	Hooks for mail and webhooks, Prometheus rules and a Grafana dashboard.

_/usr/share/doc/scrubd_
	The manual.

# SEE ALSO

*scrubd-mend*(8), *scrubd.yaml*(5), *smartctl*(8), *md*(4), *badblocks*(8), *ddrescue*(1)
