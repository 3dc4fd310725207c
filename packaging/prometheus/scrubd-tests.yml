# Run with: promtool test rules scrubd-tests.yml
rule_files: [scrubd-alerts.yml, scrubd-rules.yml]
evaluation_interval: 1m

tests:
  - name: a finding from before the first scrape fires through a restart and a renaming, until --ack
    interval: 1m
    input_series:
      - series: scrubd_disk_unacknowledged{instance="nas", disk="A", kind="unreadable"}
        values: 2 2 stale _ 2 2 0
      - series: scrubd_disk_info{instance="nas", disk="A", device="/dev/sdb"}
        values: 1 1 stale
      - series: scrubd_disk_info{instance="nas", disk="A", device="/dev/sdc"}
        values: _ _ _ _ 1 1 1
    alert_rule_test:
      - eval_time: 0m
        alertname: ScrubdUnreadableSectors
        exp_alerts:
          - exp_labels: &labels {instance: nas, disk: A, kind: unreadable, severity: critical}
            exp_annotations:
              summary: &summary Disk A on nas has new unreadable sectors.
              description: &description >-
                `scrubd locate A` names the file, and `scrubd repair` has RAID rewrite it.
                Without RAID, restore the file. Clears with `scrubd errors A --ack`.
              device: /dev/sdb
      - eval_time: 5m
        alertname: ScrubdUnreadableSectors
        exp_alerts:
          - exp_labels: *labels
            exp_annotations: {summary: *summary, description: *description, device: /dev/sdc}
      - {eval_time: 6m, alertname: ScrubdUnreadableSectors, exp_alerts: []}
    promql_expr_test:
      # One alert, which fired at all six evaluations.
      - expr: sum by (disk) (count_over_time(ALERTS[1h]) == 6)
        eval_time: 6m
        exp_samples: [{labels: '{disk="A"}', value: 6}]

  - name: each kind of trouble raises its own alert, which clears with it
    interval: 1m
    input_series:
      - {series: 'scrubd_disk_unacknowledged{disk="A", kind="corrupt"}', values: 1x20 0}
      - {series: 'scrubd_disk_unacknowledged{disk="B", kind="smart"}', values: 1x20 0}
      - {series: 'scrubd_disk_smart_healthy{disk="C"}', values: 0x20 stale}
      - {series: 'scrubd_disk_degrading{disk="D"}', values: 1x20 0}
      - {series: 'scrubd_disk_state{disk="E", state="failing"}', values: 1x20 0}
      - {series: 'scrubd_disk_state{disk="F", state="stuck"}', values: 1x20 0}
      - {series: 'scrubd_disk_state{disk="G", state="missing"}', values: 1x20 stale}
      - {series: 'scrubd_disk_removable{disk="G"}', values: 0x20 stale}
      - {series: 'scrubd_disk_state{disk="H", state="unusable"}', values: 1x20 0}
      - {series: 'scrubd_disk_unacknowledged_weak_places{disk="K"}', values: 1x20 0}
      - {series: 'scrubd_disk_cable_suspected{disk="L"}', values: 1x20 0}
      - {series: 'scrubd_disk_unexplained_bytes{disk="N"}', values: 1x20 0}
      - {series: 'scrubd_disk_state{disk="M", state="locked"}', values: 1x20 0}
      - {series: 'scrubd_disk_condition{disk="I", kind="hot"}', values: 1x20 0}
      - {series: 'scrubd_disk_smart_healthy{disk="I"}', values: 0x20 1}
      - {series: 'scrubd_disk_health{disk="I", level="ok"}', values: 1x21}
      - {series: 'scrubd_disk_health{disk="J", level="replace"}', values: 1x20 0}
      - {series: 'scrubd_disk_health{disk="E", level="urgent"}', values: 1x20 0}
      - {series: 'scrubd_disk_health{disk="B", level="watch"}', values: 1x40}
      - {series: 'scrubd_array_loss_probability{array="md0"}', values: 0.05x20 0.001x20}
    promql_expr_test:
      - expr: &firing group by (alertname, disk, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="ScrubdCorruptData", disk="A"}', value: 1}
          - {labels: '{alertname="ScrubdSmartWarning", disk="B"}', value: 1}
          - {labels: '{alertname="ScrubdSmartFailed", disk="C"}', value: 1}
          - {labels: '{alertname="ScrubdDiskDegrading", disk="D"}', value: 1}
          - {labels: '{alertname="ScrubdDiskFailing", disk="E"}', value: 1}
          - {labels: '{alertname="ScrubdDiskStuck", disk="F"}', value: 1}
          - {labels: '{alertname="ScrubdDiskMissing", disk="G"}', value: 1}
          - {labels: '{alertname="ScrubdDiskUnusable", disk="H"}', value: 1}
          - {labels: '{alertname="ScrubdWeakPlaces", disk="K"}', value: 1}
          - {labels: '{alertname="ScrubdBadCable", disk="L"}', value: 1}
          - {labels: '{alertname="ScrubdDataInDoubt", disk="N"}', value: 1}
          - {labels: '{alertname="ScrubdDiskLocked", disk="M"}', value: 1}
          - {labels: '{alertname="ScrubdDiskHot", disk="I"}', value: 1}
          - {labels: '{alertname="ScrubdReplaceDisk", disk="J"}', value: 1}
          - {labels: '{alertname="ScrubdArrayAtRisk"}', value: 1}
      # A forgotten disk's last value holds for ten minutes.
      - expr: *firing
        eval_time: 21m
        exp_samples: [{labels: '{alertname="ScrubdSmartFailed", disk="C"}', value: 1}]
      - {expr: *firing, eval_time: 31m, exp_samples: []}

  - name: no alarm for a sound disk, an unplugged USB disk, or one that is slow to turn up at boot
    interval: 1m
    input_series:
      - {series: 'scrubd_disk_smart_healthy{disk="sound"}', values: 1x90}
      - {series: 'scrubd_disk_state{disk="sound", state="asleep"}', values: 1x90}
      - {series: 'scrubd_disk_state{disk="usb", state="missing"}', values: 1x90}
      - {series: 'scrubd_disk_removable{disk="usb"}', values: 1x90}
      - {series: 'scrubd_disk_state{disk="slow", state="missing"}', values: 1x3 0x86}
      - {series: 'scrubd_disk_removable{disk="slow"}', values: 0x90}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[2h])', eval_time: 90m, exp_samples: []}

  - name: a paused disk becomes overdue, while a missing one is only missing
    interval: 1m
    input_series:
      - {series: 'scrubd_disk_overdue{disk="A"}', values: 1x61 0}
      - {series: 'scrubd_disk_state{disk="A", state="paused"}', values: 1x61 0}
      - {series: 'scrubd_disk_state{disk="A", state="missing"}', values: 0x62}
      - {series: 'scrubd_disk_overdue{disk="B"}', values: 1x62}
      - {series: 'scrubd_disk_state{disk="B", state="missing"}', values: 1x62}
    promql_expr_test:
      - expr: *firing
        eval_time: 61m
        exp_samples:
          - {labels: '{alertname="ScrubdPassOverdue", disk="A"}', value: 1}
          - &missing {labels: '{alertname="ScrubdDiskMissing", disk="B"}', value: 1}
      - {expr: *firing, eval_time: 62m, exp_samples: [*missing]}

  - name: an urgent disk that is read on is critical, a worn one is not, and a gap must last
    interval: 1m
    input_series:
      - {series: 'scrubd_disk_health{disk="A", level="urgent"}', values: 1x61}
      - {series: 'scrubd_disk_health{disk="B", level="replace"}', values: 1x61}
      - {series: 'scrubd_disk_smart_healthy{disk="B"}', values: 0x61}
      - {series: 'scrubd_disk_condition{disk="C", kind="unread"}', values: 1x61}
      - {series: 'scrubd_disk_condition{disk="D", kind="unread"}', values: _x30 1x31}
      - {series: 'scrubd_disk_condition{disk="P", kind="parity"}', values: 1x61}
    promql_expr_test:
      - expr: *firing
        eval_time: 61m
        exp_samples:
          - {labels: '{alertname="ScrubdSmartFailed", disk="A"}', value: 1}
          - {labels: '{alertname="ScrubdReplaceDisk", disk="B"}', value: 1}
          - {labels: '{alertname="ScrubdDiskUnread", disk="C"}', value: 1}
          - {labels: '{alertname="ScrubdParityFails", disk="P"}', value: 1}

  - name: an unplugged disk is due through a restart of the daemon, until it is plugged in
    interval: 1m
    input_series:
      - {series: 'scrubd_disk_due{disk="A"}', values: 0 1 stale _x3 1 0}
      - {series: 'scrubd_disk_due{disk="B"}', values: 0x7}
    promql_expr_test:
      - {expr: *firing, eval_time: 0m, exp_samples: []}
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="ScrubdDiskDue", disk="A"}', value: 1}
      - {expr: *firing, eval_time: 7m, exp_samples: []}

  - name: a dead daemon shows by either route, and a host without scrubd raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="scrubd", instance="never-up"}', values: 0x20 1}
      - {series: 'up{job="disks", instance="other-job"}', values: 1 0x19 1}
      - {series: 'scrubd_metrics_timestamp_seconds{job="disks", instance="other-job"}', values: 0 stale}
      - {series: 'up{job="node", instance="no-scrubd"}', values: 0x21}
      - {series: 'up{job="node", instance="textfile"}', values: 1x21}
      - {series: 'scrubd_metrics_timestamp_seconds{job="node", instance="textfile"}', values: 0x20 1260}
      - {series: 'scrubd_metrics_timestamp_seconds{job="node", instance="alive"}', values: 0+60x21}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="ScrubdDown", instance="never-up"}', value: 1}
          - {labels: '{alertname="ScrubdDown", instance="other-job"}', value: 1}
          - {labels: '{alertname="ScrubdMetricsStale", instance="textfile"}', value: 1}
      - {expr: *firing, eval_time: 21m, exp_samples: []}

  - name: a lasting fault names the part
    interval: 1m
    input_series:
      - {series: 'scrubd_fault{instance="nas", part="on_event"}', values: 1x10 0}
      - {series: 'scrubd_fault{instance="nas", part="state"}', values: 1 0x10}
    alert_rule_test:
      - eval_time: 10m
        alertname: ScrubdFault
        exp_alerts:
          - exp_labels: {instance: nas, part: on_event, severity: warning}
            exp_annotations:
              summary: scrubd on nas cannot deliver its events.
              description: >-
                `scrubd status` gives the cause. Clears when that is mended and the next save,
                delivery or `systemctl reload scrubd` works. A damaged state needs
                `scrubd errors --ack`.
      - {eval_time: 11m, alertname: ScrubdFault, exp_alerts: []}

  - name: the fleet's sums count a disk once while it has two names, and skip a missing one's age
    interval: 1m
    input_series:
      - {series: 'scrubd_disk_info{instance="nas", disk="A", model="M", device="sda"}', values: 1x9}
      - {series: 'scrubd_disk_info{instance="nas", disk="A", model="M", device="sdc"}', values: 1x9}
      - {series: 'scrubd_disk_info{instance="nas", disk="B", model="M", device="sdb"}', values: 1x9}
      - {series: 'scrubd_disk_errors_found_total{instance="nas", disk="A", source="read"}', values: 3x9}
      - {series: 'scrubd_disk_errors_found_total{instance="nas", disk="A", source="smart"}', values: 1x9}
      - {series: 'scrubd_disk_errors_found_total{instance="nas", disk="B", source="read"}', values: 0x9}
      - {series: 'scrubd_disk_state{instance="nas", disk="A", state="missing"}', values: 0x9}
      - {series: 'scrubd_disk_state{instance="nas", disk="B", state="missing"}', values: 1x9}
      - {series: 'scrubd_disk_oldest_read_timestamp_seconds{instance="nas", disk="A"}', values: 100x9}
      - {series: 'scrubd_disk_oldest_read_timestamp_seconds{instance="nas", disk="B"}', values: 0x9}
      - {series: 'scrubd_disk_size_bytes{instance="nas", disk="A"}', values: 400x9}
      - {series: 'scrubd_disk_size_bytes{instance="nas", disk="B"}', values: 200x9}
      - {series: 'scrubd_disk_unacknowledged_errors{instance="nas", disk="A"}', values: 4x9}
      - {series: 'scrubd_disk_read_bytes_total{instance="nas", disk="A"}', values: 0x3 21600x5}
    promql_expr_test:
      - expr: '{__name__=~".+:.+", __name__!~".+:rate6h"}'
        eval_time: 9m
        exp_samples:
          - {labels: 'model:scrubd_disks:count{model="M"}', value: 2}
          - {labels: 'model:scrubd_disks_with_errors:ratio{model="M"}', value: 0.5}
          - {labels: 'state:scrubd_disks:count{state="missing"}', value: 1}
          - {labels: 'instance:scrubd_disk_oldest_read_age_seconds:max{instance="nas"}', value: 440}
          - {labels: 'instance:scrubd_disk_size_bytes:sum{instance="nas"}', value: 600}
          - {labels: 'instance:scrubd_disk_unacknowledged_errors:sum{instance="nas"}', value: 4}
      - expr: round(instance:scrubd_disk_read_bytes:rate6h)
        eval_time: 9m
        exp_samples: [{labels: '{instance="nas"}', value: 1}]
