# scrubd reads its settings from `/etc/scrubd.yaml`, or from the file given
# with `-c`. Every key is optional. The drop-ins `/etc/scrubd.d/*.yaml` (for
# `X.yaml`, `X.d/*.yaml`) are read next, in the order of their names: later
# files win key by key, and add to `disks`.
#
# After a change, run `scrubd check-config` to validate the file and
# `scrubd plan` to see its effect, then `systemctl reload scrubd`. A reload of
# a bad file keeps the old settings.
#
# The values below are the defaults. See also scrubd.yaml(5).

# Sizes: `kB MB GB TB` are powers of 1000. `KiB MiB GiB TiB`, and `K M G T`
# alone, are powers of 1024. Letter case is free, and so is a space before the
# unit. In `segment` and `region`, `1MB` means `1MiB`.
#
# Durations: `ms s m h d w y`, joined as in `1h30m` or spelt out as in
# `30 days`. A month is 30 days, and a year 365.
#
# Speeds: a size per unit of time, as in `20MB/s` or `10GB/h`.
#
# A bare number where a unit is needed is an error, and so is a rate of zero.

# true scrubs every local physical disk. false scrubs only those matched under
# disks.
discover: true

# Where progress and findings are kept. Best on a disk that does not sleep. A
# change needs a restart.
state_dir: /var/lib/scrubd

# Where commands reach the daemon. A change needs a restart.
socket: /run/scrubd/control.sock

# The most that all disks together are read at; or off.
host_speed: 1GB/s

# How many sleeping disks scrubd itself may have up at once.
max_wakes: 4

metrics:
  # Where Prometheus scrapes /metrics; or off. 0.0.0.0:19197 opens it to other
  # hosts.
  listen: 127.0.0.1:19197

  # {cert: FILE, key: FILE} serves HTTPS in place of HTTP; or off. A reload
  # reads both files again.
  tls: off

  # A path ending in .prom, for node_exporter's textfile collector; or off.
  textfile: off

# Where to send messages: a list of Apprise URLs, such as ntfy://TOPIC, or the
# path of a file with one on each line. Keep URLs that hold secrets in such a
# file, of mode 600.
notify: []

# How often to send notify one message with each disk's health, its last full
# read and what is protected; or off.
summary_every: 7d

# A URL of Healthchecks or Uptime Kuma, which is fetched at the start and then
# only while scrubd works; or the path of a file that holds it, of mode 600; or
# off.
heartbeat: off

# How often to fetch it. Have the receiver wait three times as long.
heartbeat_every: 5m

# A command that gets each event as JSON on standard input: a path, or a list
# of words; or off. It runs without a shell, for at most 30 s.
on_event: off

# The keys under `policy` say how every disk is scrubbed.
policy:

  # staggered reads one segment of every region before the next, and so meets a
  # cluster of errors early. sequential reads from start to end. Applies from
  # the next pass.
  order: staggered

  # The size of one read, and so the most that other I/O waits for. A multiple
  # of 4KiB. Applies from the next pass.
  segment: 1MiB

  # The stride of the staggered order, and the piece that is read at a time
  # round an error. A multiple of segment. Applies from the next pass.
  region: 128MiB

  # verify has a SAS drive check its sectors itself and send no data, so that
  # neither its bus nor host_speed limits a pass. Any other disk, and one with
  # signatures or parity, is read.
  read_with: read

  rate:
    # The pace in a drive's first 60 days of power-on time. Each rate is a time
    # per pass (30d), or a speed during the allowed hours (20MB/s, 10GB/h).
    young: 60d

    # The pace of a drive with no recent error.
    normal: 30d

    # The pace of reading outward from a new error.
    accelerated: 1d

    # The pace from then on, until 180 days pass with no new error. A disk that
    # has had damage is never read more slowly.
    after_error: 14d

  # A new disk's first pass is at least this fast; or off.
  first_pass: 7d

  # How long a new error keeps the accelerated pace; or off.
  accelerate_for: 1d

  # Read one region on each side of an error again: hourly for a day, then
  # every six hours for 30 days. on or off.
  revisit: on

  # The most that ordinary passes read of a disk in a year, since drives have
  # workload ratings; or off. The first pass, acceleration, revisits and
  # `scrubd now` are outside it.
  yearly_budget: 90TB

  # How long the disk must be quiet after other I/O before scrubd reads.
  idle_wait: 100ms

  # The share of other programs' requests that may have to wait for a read, and
  # of the time that scrubd takes on a disk that is never quiet. With 0% it
  # never reads while others do.
  busy_share: 2%

  # When to read, in local time: always, "22:00-06:00", or a list such as
  # ["Sat,Sun", "Mon-Fri 01:00-05:00"].
  hours: always

  # Stop reading at this many degrees Celsius, until the disk is 3 cooler; or
  # off. auto is 55 for hard disks and 70 for flash.
  max_temperature: auto

  # yes: read only when someone else has spun the disk up. no: read on
  # schedule. auto assumes yes for a hard disk until it is found spinning after
  # six silent hours.
  sleeps: auto

  # How long after the last other I/O scrubd may keep a sleeping disk up.
  linger: 30m

  # Wake a sleeping disk and read all of it once some data has gone unread this
  # long; or never.
  wake_after: 120d

  # An unplugged disk is due to be plugged in and verified once some of its
  # data has gone unread this long; or never.
  shelf_due: 1y

  # How often to read SMART from a disk that is awake; or off, and smartctl is
  # never run.
  smart_every: 30m

  # The device type for smartctl's -d, such as sat or megaraid,0. With a type
  # given, any device counts as having SMART.
  smart_type: auto

  # How often to start the drive's short self-test, such as 7d; or off.
  self_test: off

  # How often to start the drive's long self-test, which takes hours and
  # ignores rate and idle time; or off.
  long_self_test: off

  # After this many failed reads in 24 hours, or 30 minutes spent in them, the
  # disk is failing, and is left alone until `scrubd resume`.
  give_up_after: 256

  # auto has an md array check the stripes round a finding, which rewrites the
  # sector from redundancy. off leaves that to `scrubd repair`.
  repair: off

  # on keeps a signature of each segment, and reports data that changed
  # although nobody wrote to the disk. parity turns them on, whatever stands
  # here.
  signatures: off

  # on keeps parity in state_dir, from which lost sectors and rotten blocks are
  # rebuilt. A folder keeps it there. Either must lie on another disk.
  # `scrubd plan` gives the room that it takes.
  parity: off

# Each entry under `disks` has a `match`, and any of the policy's keys to use
# for the disks that it matches. Where several entries match a disk, later ones
# win, key by key.
#
# `match` is a path or a glob, with links followed, or any of `model`,
# `serial`, `label` (all globs), `transport` (sata, sas, nvme, usb, mmc, scsi)
# and `rotational` (yes or no). Prefer `/dev/disk/by-id` to `/dev/sdX`, whose
# names change between boots. A path can add what discovery leaves out: any
# block device, or an image file.
#
# `skip: true` leaves the matched disks alone. `name` gives a disk the name by
# which scrubd shows it, and which commands take as DISK.
disks:
#  - match: /dev/disk/by-id/ata-WDC_*
#    sleeps: yes
#    rate: {normal: 90d}
#  - match: {model: "ST8000*"}
#    hours: "22:00-06:00"
#  - match: {serial: ZL2K8Q1C}
#    name: bay 3
#  - match: {serial: "0123"}
#    skip: true
