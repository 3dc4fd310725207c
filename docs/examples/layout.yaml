# Where one set of data is kept, for `scrubd risk survival`. Each system holds a whole copy.
horizon: 5y
target: 99%

# How disks age. A disk belongs to the first batch unless it names another.
batches:
  - name: nas-8tb
    failed_at: [8000h, 15000h]
    alive_at:
      - {age: 2y, count: 98}
  - name: portable
    afr: 3%

sites:
  - name: office
    events:
      - {name: fire or theft, every: 100y}
    systems:
      - name: nas
        redundancy: raid5
        events:
          - {name: controller or operator, every: 50y}
        disks:
          - {name: sda, age: 4y, smart_warning: yes}
          - {name: sdb, age: 4y}
          - {name: newer, age: 18 months, count: 2}
  - name: home
    events:
      - {name: flood, every: 200y}
    systems:
      - name: backup
        disks:
          - {name: usb, age: 6y, batch: portable}
