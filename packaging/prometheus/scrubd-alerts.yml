# They work alike for metrics that are scraped from scrubd and from node_exporter's textfile.
groups:
  # These ask what is true now, not what has changed, so they also fire for what was found before
  # the first scrape. last_over_time keeps them from resolving while the daemon restarts.
  - name: scrubd-findings
    rules:
      - alert: ScrubdUnreadableSectors
        expr: last_over_time(scrubd_disk_unacknowledged{kind="unreadable"}[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.instance }} has new unreadable sectors.
          description: >-
            `scrubd locate {{ $labels.disk }}` names the file, and `scrubd repair` has RAID rewrite
            it. Without RAID, restore the file. Clears with `scrubd errors {{ $labels.disk }} --ack`.
          # No label, or the alert would resolve and fire anew when sdb becomes sdc.
          device: &device >-
            {{ with printf "scrubd_disk_info{instance=%q,disk=%q}" $labels.instance $labels.disk
            | query }}{{ first . | label "device" }}{{ end }}

      - alert: ScrubdCorruptData
        expr: last_over_time(scrubd_disk_unacknowledged{kind="corrupt"}[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Data on disk {{ $labels.disk }} on {{ $labels.instance }} changed with no write.
          description: >-
            `scrubd locate {{ $labels.disk }}` names the file: restore it from another copy.
            Clears with `scrubd errors {{ $labels.disk }} --ack`.
          device: *device

      - alert: ScrubdDataInDoubt
        expr: last_over_time(scrubd_disk_unexplained_bytes[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Data on disk {{ $labels.disk }} on {{ $labels.instance }} may be damaged.
          description: >-
            `scrubd errors {{ $labels.disk }}` says what differs: compare it with another copy.
            Clears with `scrubd errors {{ $labels.disk }} --ack`.
          device: *device

      - alert: ScrubdWeakPlaces
        expr: last_over_time(scrubd_disk_unacknowledged_weak_places[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.instance }} has places that barely read.
          description: >-
            `scrubd locate {{ $labels.disk }}` names the files: copy them while they can be read.
            Clears with `scrubd errors {{ $labels.disk }} --ack`.
          device: *device

      - alert: ScrubdBadCable
        expr: last_over_time(scrubd_disk_cable_suspected[10m]) == 1
        labels: {severity: warning}
        annotations:
          summary: Reads of disk {{ $labels.disk }} on {{ $labels.instance }} fail at random.
          description: >-
            Check its cable and its power supply. Clears with
            `scrubd errors {{ $labels.disk }} --ack`.
          device: *device

      - alert: ScrubdSmartWarning
        expr: last_over_time(scrubd_disk_unacknowledged{kind="smart"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.instance }} reports new errors in SMART.
          description: >-
            See the trend with `scrubd status {{ $labels.disk }}`, and check your backup.
            Clears with `scrubd errors {{ $labels.disk }} --ack`.
          device: *device

      # A drive may also call itself unhealthy for heat or wear alone, which is not `urgent`.
      - alert: ScrubdSmartFailed
        expr: |
          last_over_time(scrubd_disk_smart_healthy[10m]) == 0
          unless ignoring (level) last_over_time(scrubd_disk_health{level!="urgent"}[10m]) == 1
          or ignoring (level) scrubd_disk_health{level="urgent"} == 1
          unless ignoring (level, state) scrubd_disk_state{state="failing"} == 1
        labels: {severity: critical}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.instance }} must be replaced now.
          description: >-
            Back it up and replace it. Clears with `scrubd forget {{ $labels.disk }}` once it is out.
          device: *device

      - alert: ScrubdReplaceDisk
        expr: scrubd_disk_health{level="replace"} == 1
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.instance }} should be replaced.
          description: >-
            `scrubd status {{ $labels.disk }}` gives the reasons, and `scrubd risk` what is at stake.
            Clears with `scrubd forget {{ $labels.disk }}` once it is out.
          device: *device

      - alert: ScrubdArrayAtRisk
        expr: scrubd_array_loss_probability > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Array {{ $labels.array }} on {{ $labels.instance }} may lose data.
          description: >-
            The chance within a year is {{ $value | humanizePercentage }}. `scrubd risk` names the
            replacement that helps most, and its command. Clears when the chance is 1% or less.

      - alert: ScrubdDiskDegrading
        expr: last_over_time(scrubd_disk_degrading[10m]) == 1
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.instance }} keeps growing errors.
          description: >-
            It had new errors on three days in the last 30: check your backup. Clears with
            `scrubd forget {{ $labels.disk }}` once it is out, or when fewer such days are that recent.
          device: *device

      - alert: ScrubdDiskFailing
        expr: last_over_time(scrubd_disk_state{state="failing"}[10m]) == 1
        labels: {severity: critical}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.instance }} is failing, and is no longer read.
          description: >-
            Copy the data off now; `scrubd errors {{ $labels.disk }} --format ddrescue` gives a map.
            Clears when the disk is out, or with `scrubd resume {{ $labels.disk }}`, which reads on.
          device: *device

  - name: scrubd-scrubbing
    rules:
      - alert: ScrubdDiskStuck
        expr: scrubd_disk_state{state="stuck"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.instance }} does not answer a read.
          description: >-
            Check its cable and power, and the kernel's log (dmesg). Clears when the read returns.
          device: *device

      - alert: ScrubdDiskMissing
        expr: |
          scrubd_disk_state{state="missing"} == 1
          unless ignoring (state) scrubd_disk_removable == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.instance }} is missing.
          description: >-
            Check its cable and power, and any array that it was in. Clears when it is back, or with
            `scrubd forget {{ $labels.disk }}` if it is gone for good.
          device: *device

      - alert: ScrubdDiskUnusable
        expr: scrubd_disk_state{state="unusable"} == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.instance }} cannot be scrubbed.
          description: >-
            It cannot be opened, or every read fails; `scrubd status {{ $labels.disk }}` says which.
            Clears when it can be read, or when the config gives it `skip: true`.
          device: *device

      - alert: ScrubdDiskLocked
        expr: scrubd_disk_state{state="locked"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A part of disk {{ $labels.disk }} on {{ $labels.instance }} seems to be locked.
          description: >-
            That part is not being checked. Clears once the disk is unlocked.
          device: *device

      - alert: ScrubdParityFails
        expr: scrubd_disk_condition{kind="parity"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The parity of disk {{ $labels.disk }} on {{ $labels.instance }} cannot be kept up.
          description: >-
            Its folder is refused, full, damaged or does not answer: `scrubd status {{ $labels.disk }}`
            gives the cause and the way out. Clears when the parity can be stored again.
          device: *device

      - alert: ScrubdDiskUnread
        expr: scrubd_disk_condition{kind="unread"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: A part of disk {{ $labels.disk }} on {{ $labels.instance }} could not be checked.
          description: >-
            Reads failed for another cause than a bad sector: see the kernel's log (dmesg).
            Clears when that part has been read.
          device: *device

      # Reading stops at max_temperature, so a disk that stays hot is not heated by scrubd.
      - alert: ScrubdDiskHot
        expr: scrubd_disk_condition{kind="hot"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.instance }} is too hot.
          description: >-
            Check its fans and airflow. Clears when it is 3 degrees below `max_temperature`,
            and no longer warns of its own heat.
          device: *device

      # A disk in one of these states has an alert of its own, which names the cause.
      - alert: ScrubdPassOverdue
        expr: |
          scrubd_disk_overdue == 1
          unless ignoring (state) scrubd_disk_state{state=~"failing|stuck|missing|unusable|locked"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.instance }} has gone unread for too long.
          description: >-
            `scrubd status {{ $labels.disk }}` says what holds it up. Clears when the oldest data has
            been read, which `scrubd now {{ $labels.disk }}` hastens.
          device: *device

      # It names no device, since another disk may have that name by now.
      - alert: ScrubdDiskDue
        expr: last_over_time(scrubd_disk_due[10m]) == 1
        labels: {severity: warning}
        annotations:
          summary: Unplugged disk {{ $labels.disk }} of {{ $labels.instance }} is due to be verified.
          description: >-
            `scrubd status` gives its label and serial. Plug it in, and run
            `scrubd verify {{ $labels.disk }}`. Clears when it is plugged in, or with
            `scrubd forget {{ $labels.disk }}`.

  - name: scrubd-daemon
    rules:
      # The second half finds a target of any other job that had scrubd's metrics in the last day.
      - alert: ScrubdDown
        expr: |
          up{job="scrubd"} == 0
          or (up == 0 and last_over_time(scrubd_metrics_timestamp_seconds[1d]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: scrubd on {{ $labels.instance }} cannot be scraped.
          description: >-
            See `systemctl status scrubd`, or node_exporter's if that brings the metrics.
            Clears with the next good scrape.

      # node_exporter goes on serving the last file of a dead daemon. A live one renews it each minute.
      - alert: ScrubdMetricsStale
        expr: time() - scrubd_metrics_timestamp_seconds > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: scrubd on {{ $labels.instance }} has stopped writing its metrics.
          description: >-
            It is down, or cannot write `metrics.textfile`, or the host's clock is slow: see
            `scrubd status`. Clears when the file is written again, or deleted.

      - alert: ScrubdFault
        expr: scrubd_fault == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            scrubd on {{ $labels.instance }}
            {{ if eq $labels.part "state" }}cannot save its state, or found it damaged
            {{- else if eq $labels.part "on_event" }}cannot deliver its events
            {{- else if eq $labels.part "notify" }}cannot send its messages
            {{- else if eq $labels.part "reload" }}has refused its new config
            {{- else }}has a fault in {{ $labels.part }}{{ end }}.
          description: >-
            `scrubd status` gives the cause. Clears when that is mended and the next save, delivery
            or `systemctl reload scrubd` works. A damaged state needs `scrubd errors --ack`.
