# Sums for a fleet, for reports and federation. The alerts and the dashboard need none of them.
groups:
  - name: scrubd-fleet
    rules:
      - record: instance:scrubd_disk_size_bytes:sum
        expr: sum by (instance) (scrubd_disk_size_bytes)

      # Reads come in bursts, about one an hour, so a shorter window would swing.
      - record: instance:scrubd_disk_read_bytes:rate6h
        expr: sum by (instance) (rate(scrubd_disk_read_bytes_total[6h]))

      - record: instance:scrubd_disk_unacknowledged_errors:sum
        expr: sum by (instance) (scrubd_disk_unacknowledged_errors)

      # How long ago the least recently read byte of an attached disk was read, at most.
      - record: instance:scrubd_disk_oldest_read_age_seconds:max
        expr: |
          time() - min by (instance) (
            scrubd_disk_oldest_read_timestamp_seconds
            unless ignoring (state) scrubd_disk_state{state="missing"} == 1
          )

      - record: state:scrubd_disks:count
        expr: sum by (state) (scrubd_disk_state)

      # The inner sums leave out `device`, so a disk that has just been renamed counts once.
      - record: model:scrubd_disks:count
        expr: count by (model) (sum by (instance, disk, model) (scrubd_disk_info))

      # The share of each model's disks on which scrubd has ever found an error.
      - record: model:scrubd_disks_with_errors:ratio
        expr: |
          avg by (model) (
            group by (instance, disk, model) (scrubd_disk_info)
            * on (instance, disk) group_left ()
            (sum by (instance, disk) (scrubd_disk_errors_found_total) > bool 0)
          )
