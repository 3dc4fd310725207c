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
their SMART counters, and names the files that can no longer be read. It can
also run the drives' self-tests, catch silent corruption, and keep parity. It
never opens a disk for writing: *scrubd-mend*(8) rewrites a bad sector when you
tell it to. It leaves sleeping disks asleep unless its policy says otherwise.

The service scrubs with no setting up, but sends no message until *notify* is
set. *scrubd status* says what each disk is doing and whether anything needs
you, and so does the page at http://127.0.0.1:19197/disks. *scrubd.yaml*(5)
lists the settings, which *systemctl reload scrubd* checks and applies.

A _DISK_ is a device, a link to it, a mount point, a label, an id, a serial
number, or the name that the config gives it. Offsets and sizes are bytes, bare
or with a unit. Results go to standard output, progress and messages to
standard error. Every command takes *-h* or *--help*.

# COMMANDS

@COMMANDS@

# EXIT STATUS

*0*
	Done, and nothing is wrong.

*1*
	The job could not be done. For *status*: the daemon is down. For *verify*
	also: it found no fault, but could not show that all is well.

*2*
	Wrong usage.

*3*
	Done, and the disk has bad or corrupt sectors. For *errors*: some that are
	not yet acknowledged. For *status*: anything critical, or a SMART warning or
	damage to the state that is not acknowledged. For *verify* also: the drive or
	its cable is at fault, or with *--erased*, data is left on it.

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
	The config. Without it, the defaults hold. An upgrade replaces it only if you
	have not edited it.

_/etc/scrubd.d_
	Its files that end in .yaml are read after the config, and win over it.

_/var/lib/scrubd_
	Progress, findings, SMART history, signatures and parity.

_/run/scrubd/control.sock_
	The control socket, for root alone.

_/run/scrubd/control.sock.verify_
	That of the temporary daemon which *verify* starts if none is running.

_/run/scrubd/notice_
	One line, shown at login, for as long as something needs attention.

_/usr/share/scrubd_
	This version's default config, hooks for mail and webhooks, Prometheus rules
	and a Grafana dashboard.

_/usr/share/doc/scrubd_
	The manual and the changelog. Start at README.md.

# SEE ALSO

*scrubd-mend*(8), *scrubd.yaml*(5), *smartctl*(8), *md*(4), *badblocks*(8), *ddrescue*(1)
