scrubd.yaml(5)

; Written by `python -m scrubd.config.reference`; change scrubd/config/ instead.

# NAME

scrubd.yaml - the settings of scrubd

# DESCRIPTION

scrubd reads its settings from */etc/scrubd.yaml*, or from the file given with
*-c*. Every key is optional. The drop-ins */etc/scrubd.d/\*.yaml* (for *X.yaml*,
*X.d/\*.yaml*) are read next, in the order of their names: later files win key
by key, and add to *disks*.

After a change, run *scrubd check-config* to validate the file and
*scrubd plan* to see its effect, then *systemctl reload scrubd*. A reload of a
bad file keeps the old settings.

# HOST

These keys stand at the top level. *metrics.listen* means *listen* under
*metrics*.

*discover* (default: true)
	true scrubs every local physical disk. false scrubs only those matched under
	disks.

*state\_dir* (default: /var/lib/scrubd)
	Where progress and findings are kept. Best on a disk that does not sleep. A
	change needs a restart.

*socket* (default: /run/scrubd/control.sock)
	Where commands reach the daemon. A change needs a restart.

*host\_speed* (default: 1GB/s)
	The most that all disks together are read at; or off.

*max\_wakes* (default: 4)
	How many sleeping disks scrubd itself may have up at once.

*metrics.listen* (default: 127.0.0.1:19197)
	Where Prometheus scrapes /metrics; or off. 0.0.0.0:19197 opens it to other
	hosts.

*metrics.tls* (default: off)
	{cert: FILE, key: FILE} serves HTTPS in place of HTTP; or off. A reload reads
	both files again.

*metrics.textfile* (default: off)
	A path ending in .prom, for node\_exporter's textfile collector; or off.

*notify* (default: [])
	Where to send messages: a list of Apprise URLs, such as ntfy://TOPIC, or the
	path of a file with one on each line. Keep URLs that hold secrets in such a
	file, of mode 600.

*summary\_every* (default: 7d)
	How often to send notify one message with each disk's health, its last full
	read and what is protected; or off.

*heartbeat* (default: off)
	A URL of Healthchecks or Uptime Kuma, which is fetched at the start and then
	only while scrubd works; or the path of a file that holds it, of mode 600; or
	off.

*heartbeat\_every* (default: 5m)
	How often to fetch it. Have the receiver wait three times as long.

*on\_event* (default: off)
	A command that gets each event as JSON on standard input: a path, or a list of
	words; or off. It runs without a shell, for at most 30 s.

# POLICY

The keys under *policy* say how every disk is scrubbed.

*order* (default: staggered)
	staggered reads one segment of every region before the next, and so meets a
	cluster of errors early. sequential reads from start to end. Applies from the
	next pass.

*segment* (default: 1MiB)
	The size of one read, and so the most that other I/O waits for. A multiple of
	4KiB. Applies from the next pass.

*region* (default: 128MiB)
	The stride of the staggered order, and the piece that is read at a time round
	an error. A multiple of segment. Applies from the next pass.

*read\_with* (default: read)
	verify has a SAS drive check its sectors itself and send no data, so that
	neither its bus nor host\_speed limits a pass. Any other disk, and one with
	signatures or parity, is read.

*rate.young* (default: 60d)
	The pace in a drive's first 60 days of power-on time. Each rate is a time per
	pass (30d), or a speed during the allowed hours (20MB/s, 10GB/h).

*rate.normal* (default: 30d)
	The pace of a drive with no recent error.

*rate.accelerated* (default: 1d)
	The pace of reading outward from a new error.

*rate.after\_error* (default: 14d)
	The pace from then on, until 180 days pass with no new error. A disk that has
	had damage is never read more slowly.

*first\_pass* (default: 7d)
	A new disk's first pass is at least this fast; or off.

*accelerate\_for* (default: 1d)
	How long a new error keeps the accelerated pace; or off.

*revisit* (default: on)
	Read one region on each side of an error again: hourly for a day, then every
	six hours for 30 days. on or off.

*yearly\_budget* (default: 90TB)
	The most that ordinary passes read of a disk in a year, since drives have
	workload ratings; or off. The first pass, acceleration, revisits and
	*scrubd now* are outside it.

*idle\_wait* (default: 100ms)
	How long the disk must be quiet after other I/O before scrubd reads.

*busy\_share* (default: 2%)
	The share of other programs' requests that may have to wait for a read, and of
	the time that scrubd takes on a disk that is never quiet. With 0% it never
	reads while others do.

*hours* (default: always)
	When to read, in local time: always, "22:00-06:00", or a list such as
	\["Sat,Sun", "Mon-Fri 01:00-05:00"].

*max\_temperature* (default: auto)
	Stop reading at this many degrees Celsius, until the disk is 3 cooler; or off.
	auto is 55 for hard disks and 70 for flash.

*sleeps* (default: auto)
	yes: read only when someone else has spun the disk up. no: read on schedule.
	auto assumes yes for a hard disk until it is found spinning after six silent
	hours.

*linger* (default: 30m)
	How long after the last other I/O scrubd may keep a sleeping disk up.

*wake\_after* (default: 120d)
	Wake a sleeping disk and read all of it once some data has gone unread this
	long; or never.

*shelf\_due* (default: 1y)
	An unplugged disk is due to be plugged in and verified once some of its data
	has gone unread this long; or never.

*smart\_every* (default: 30m)
	How often to read SMART from a disk that is awake; or off, and smartctl is
	never run.

*smart\_type* (default: auto)
	The device type for smartctl's -d, such as sat or megaraid,0. With a type
	given, any device counts as having SMART.

*self\_test* (default: off)
	How often to start the drive's short self-test, such as 7d; or off.

*long\_self\_test* (default: off)
	How often to start the drive's long self-test, which takes hours and ignores
	rate and idle time; or off.

*give\_up\_after* (default: 256)
	After this many failed reads in 24 hours, or 30 minutes spent in them, the disk
	is failing, and is left alone until *scrubd resume*.

*repair* (default: off)
	auto has an md array check the stripes round a finding, which rewrites the
	sector from redundancy. off leaves that to *scrubd repair*.

*signatures* (default: off)
	on keeps a signature of each segment, and reports data that changed although
	nobody wrote to the disk. parity turns them on, whatever stands here.

*parity* (default: off)
	on keeps parity in state\_dir, from which lost sectors and rotten blocks are
	rebuilt. A folder keeps it there. Either must lie on another disk.
	*scrubd plan* gives the room that it takes.

# DISKS

Each entry under *disks* has a *match*, and any of the policy's keys to use for
the disks that it matches. Where several entries match a disk, later ones win,
key by key.

*match* is a path or a glob, with links followed, or any of *model*, *serial*,
*label* (all globs), *transport* (sata, sas, nvme, usb, mmc, scsi) and
*rotational* (yes or no). Prefer */dev/disk/by-id* to */dev/sdX*, whose names
change between boots. A path can add what discovery leaves out: any block
device, or an image file.

*skip: true* leaves the matched disks alone. *name* gives a disk the name by
which scrubd shows it, and which commands take as DISK.

```
disks:
  - match: /dev/disk/by-id/ata-WDC_*
    sleeps: yes
    rate: {normal: 90d}
  - match: {model: "ST8000*"}
    hours: "22:00-06:00"
  - match: {serial: ZL2K8Q1C}
    name: bay 3
  - match: {serial: "0123"}
    skip: true
```

# UNITS

Sizes: *kB MB GB TB* are powers of 1000. *KiB MiB GiB TiB*, and *K M G T*
alone, are powers of 1024. Letter case is free, and so is a space before the
unit. In *segment* and *region*, *1MB* means *1MiB*.

Durations: *ms s m h d w y*, joined as in *1h30m* or spelt out as in *30 days*.
A month is 30 days, and a year 365.

Speeds: a size per unit of time, as in *20MB/s* or *10GB/h*.

A bare number where a unit is needed is an error, and so is a rate of zero.

# THE FILE

The file is YAML, in UTF-8 or in UTF-16 with a byte order mark, with any line
ends. An unknown or repeated key is an error, which names the line and the
nearest right key; scrubd then exits with 78.

Values are taken as written, quoted or not: a serial of *0123* keeps its zero,
and *"off"* means *off*. Quotes are needed round a value that starts with *\**
or *[*. A relative path counts from the file's folder. In *hours*, a window
that passes midnight belongs to the day on which it starts.

Limits: 1 MiB, 20 levels, 100,000 nodes once aliases are expanded, 1,024
entries under *disks*, and 100 windows in one *hours*.

# SEE ALSO

*scrubd*(8), *smartctl*(8)
