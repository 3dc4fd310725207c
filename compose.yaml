# Build the image with `make image`, fill in your disks and mounts, and run `docker compose up -d`.

services:
  scrubd:
    image: scrubd
    # It is built here. An image of that name in a registry is somebody else's.
    pull_policy: never
    container_name: scrubd
    # What messages and the page call this machine.
    hostname: nas
    environment:
      TZ: Etc/UTC # for `hours`, and for the times that are shown
    restart: unless-stopped
    # scrubd saves and stops within 2 s, unless the state's disk is slow.
    stop_grace_period: 15s

    # One line for each disk; see `ls -l /dev/disk/by-id`. With `:r`, it cannot be opened for
    # writing. Names like sda change between boots, and disk1 cannot be mistaken for one.
    devices:
      - /dev/disk/by-id/ata-MODEL_SERIAL:/dev/disk1:r

    volumes:
      # Progress and findings, which must outlive the container.
      - state:/var/lib/scrubd
      # Your settings, in files whose names end in .yaml.
      - ./scrubd.d:/etc/scrubd.d:ro
      # One line for each filesystem on those disks, with the same path on both sides, so that a
      # damaged file is named by the host's path. Before Docker 25, `ro` does not cover the mounts
      # below a folder. Stop the container before you unmount one.
      - /mnt/data:/mnt/data:ro
      # If the host has udev, this adds labels, ZFS pools and the serials behind USB bridges.
      # - /run/udev/data:/run/udev/data:ro

    # The page and the metrics. They have no password, name no file and take no commands.
    # Write 127.0.0.1:19197:19197 to keep them from other hosts.
    ports:
      - "19197:19197"

    read_only: true
    tmpfs:
      - /run/scrubd # the control socket
      - /tmp # for hooks
    security_opt:
      - no-new-privileges:true
    cap_drop:
      - ALL
    cap_add:
      # To look for a damaged file in other users' folders, and to read your settings. It does not
      # lift `:r` or `:ro`. DAC_READ_SEARCH would be no safer: it opens files outside the mounts.
      - DAC_OVERRIDE
      # scrubd sends no write command. But with either of the next two, the kernel would pass one to
      # the drive in spite of `:r`, so they are yours to grant. The systemd unit has both.
      #
      # SMART, self-tests and the power check of SATA and USB disks. SAS disks need it for self-tests.
      # - SYS_RAWIO
      # SMART of NVMe drives, and file names on XFS and btrfs. It also allows mounting, which the
      # unit forbids, so it is close to root on the host.
      # - SYS_ADMIN

volumes:
  state:
