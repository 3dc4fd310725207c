"""Builds a made-up host (sys/, dev/, run/udev/, proc/) laid out as Linux 6.1 and udev do it.

    host = Host(tmp_path / "host")
    disk = host.sata("sda", serial="ZL2K8Q1C", backing="/dev/loop7")  # or an image, or nothing
    subprocess.run(["scrubd", "plan"], env=os.environ | host.env)  # or host.enter(monkeypatch)

With a loop device behind it, a disk shows that device's real size and counters.
"""

import os
import shutil
import zlib
from itertools import count
from pathlib import Path

from tests.rigs.sysfs_parts import FakeBlock, link, write

_MAJORS = {"sd": 8, "loop": 7, "md": 9, "sr": 11, "dm-": 253, "zd": 230, "vd": 254, "xvd": 202}
AUTO = object()


class Host:
    def __init__(self, root, *, udev=True):
        self.root = Path(os.path.realpath(root))
        self.env = {"SCRUBD_SYSTEM_ROOT": str(self.root)}
        self.has_udev = udev
        self.blocks = {}
        self._numbers = count(1)
        self._ports = {}
        for folder in ("sys/block", "sys/class/block", "sys/dev/block", "dev"):
            (self.root / folder).mkdir(parents=True, exist_ok=True)
        self.event()
        self.write("proc/self/mountinfo", "20 1 0:20 / / rw - overlay overlay rw")
        self.write("proc/swaps", "Filename\t\t\t\tType\t\tSize\t\tUsed\t\tPriority")
        if udev:
            self.write("run/udev/data/b1:0", "I:1")

    def enter(self, monkeypatch):
        """Make this process, and those that it starts, see this host."""
        monkeypatch.setenv("SCRUBD_SYSTEM_ROOT", str(self.root))
        return self

    def write(self, path, value):
        write(self.root / path, value)

    def event(self):
        self.write("sys/kernel/uevent_seqnum", self.next_number())

    def next_number(self):
        return next(self._numbers)

    def free_number(self, name):
        major = next((m for prefix, m in _MAJORS.items() if name.startswith(prefix)), 259)
        used = {block.number for block in self.blocks.values()}
        return next(f"{major}:{n}" for n in count() if f"{major}:{n}" not in used)

    def _port(self, kind, port):
        self._ports[kind] = self._ports.get(kind, 0) + 1
        return self._ports[kind] if port is None else port

    # Every kind of disk takes FakeBlock's options: size_bytes, backing, logical_bytes, rotational
    # and described (False: udev has yet to get to it).

    def _scsi(self, name, parent, vendor, model, serial, wwn, udev, links, *, lun=0, **options):
        host = self.next_number()
        folder = parent.format(host=host) + f"/target{host}:0:0/{host}:0:0:{lun}"
        device = {"vendor": f"{vendor:8}", "model": f"{model:16.16}", "type": 0}
        device |= {"state": "running", "power/runtime_status": "active"}
        if serial:
            raw = os.fsencode(serial)
            device["vpd_pg80"] = bytes([0, 0x80, 0, len(raw)]) + raw
        if wwn:
            device["wwid"] = f"naa.{wwn}"
        if vendor == "ATA":
            text = f"{model:40.40}".encode()
            device["vpd_pg89"] = (bytes(114) + bytes(text[i ^ 1] for i in range(40))).ljust(572)
        links = [*links, f"disk/by-path/{udev['ID_PATH']}"]
        return FakeBlock(self, name, f"{folder}/block", folder, device, udev, links, **options)

    def sata(
        self, name, *, model="ST4000VN008-2DR166", serial=AUTO, wwn=AUTO, port=None, **options
    ):
        serial, wwn = _names(name, serial, wwn)
        port = self._port("ata", port)
        parent = f"pci0000:00/0000:00:17.0/ata{port}"
        self.write(f"sys/devices/{parent}/ata_port/ata{port}/port_no", port)
        udev, links = _described("ata", model, serial, wwn, f"pci-0000:00:17.0-ata-{port}.0")
        parent += "/host{host}"
        return self._scsi(name, parent, "ATA", model, serial, wwn, udev, links, **options)

    def scsi(self, name, vendor, model, *, via="host{host}", serial=AUTO, wwn=AUTO, **options):
        """A disk or a volume that speaks SCSI: behind a RAID controller, say, or a hypervisor."""
        serial, wwn = _names(name, serial, wwn)
        place = f"pci-0000:03:00.0-scsi-0:0:{self._port('scsi', options.pop('port', None))}:0"
        udev, links = _described("scsi", model, wwn or serial, wwn, place)
        udev["ID_SCSI_SERIAL"] = serial
        parent = f"pci0000:00/0000:00:01.0/0000:03:00.0/{via}"
        return self._scsi(name, parent, vendor, model, serial, wwn, udev, links, **options)

    def sas(self, name, *, model="ST4000NM0023", **options):
        via = "host{host}/port-{host}:0/end_device-{host}:0"
        return self.scsi(name, "SEAGATE", model, via=via, **options)

    def iscsi(self, name, **options):
        return self.scsi(name, "SYNOLOGY", "Storage", via="host{host}/session1", **options)

    def fibre_channel(self, name, **options):
        return self.scsi(name, "NETAPP", "LUN", via="host{host}/rport-{host}:0-0", **options)

    def usb(self, name, *, model="Elements 25A3", serial=AUTO, wwn=None, port=None, **options):
        serial, wwn = _names(name, serial, wwn)
        port = self._port("usb", port)
        bridge = f"pci0000:00/0000:00:14.0/usb2/2-{port}"
        self.write(f"sys/devices/{bridge}/power/runtime_status", "active")
        self.write(f"sys/devices/{bridge}/serial", serial or "")
        place = f"pci-0000:00:14.0-usb-0:{port}:1.0-scsi-0:0:0:{options.get('lun', 0)}"
        udev, links = _described("usb", model, serial, wwn, place)
        parent = f"{bridge}/2-{port}:1.0/host{{host}}"
        block = self._scsi(name, parent, "WD", model, None, None, udev, links, **options)
        block.bridge = self.root / "sys/devices" / bridge
        return block

    def nvme(
        self, name, *, model="Samsung SSD 980 PRO 1TB", serial=AUTO, transport="pcie", paths=0,
        **options,
    ):  # fmt: skip
        """With `paths`, the namespace has native multipath, and that many hidden devices."""
        subsystem, namespace = name.removeprefix("nvme").split("n")
        serial, _ = _names(f"nvme{subsystem}", serial, None)
        device = {"model": f"{model:40}", "serial": f"{serial:20}"}
        options = {"rotational": False, "attributes": {"nsid": namespace}} | options

        def controller(number):
            bus = f"pci0000:00/0000:00:1d.0/0000:{number + 16:02x}:00.0/nvme"
            return f"{bus if transport == 'pcie' else 'virtual/nvme-fabrics/ctl'}/nvme{number}"

        live = device | {"transport": transport, "state": "live"}
        for number in range(int(subsystem), int(subsystem) + paths):
            folder, path = controller(number), f"nvme{subsystem}c{number}n{namespace}"
            FakeBlock(self, path, folder, folder, live, hidden=True, **options)
        folder = controller(int(subsystem))
        if paths:
            folder, live = f"virtual/nvme-subsystem/nvme-subsys{subsystem}", device
        udev = {"ID_SERIAL_SHORT": serial, "ID_MODEL": model}
        links = [f"disk/by-id/nvme-{model.replace(' ', '_')}_{serial}_{namespace}"]
        return FakeBlock(self, name, folder, folder, live, udev, links, **options)

    def virtio(self, name, *, serial="", **options):
        folder = f"pci0000:00/0000:00:{self._port('virtio', None) + 3:02x}.0/virtio1"
        options["attributes"] = {"serial": serial}
        return FakeBlock(self, name, f"{folder}/block", folder, {"vendor": "0x1af4"}, **options)

    def virtual(self, name, *, links=(), **options):
        """Any device that is known by its name: zram0, zd0, nbd0, rbd0, sr0, xvda."""
        return FakeBlock(self, name, "virtual/block", links=links, **options)

    def loop(self, name, file=None, *, offset=0, **options):
        if file is None:
            return self.virtual(name, size_bytes=0)
        attributes = {"loop/backing_file": file, "loop/offset": offset}
        return self.virtual(name, attributes=attributes, **options)

    def md(self, name, members, *, level="raid1", **options):
        uuid = f"{zlib.crc32(members[0].name.encode()):08x}-1111-2222-3333-444444444444"
        attributes = {"md/sync_action": "idle", "md/degraded": 0, "md/uuid": uuid}
        attributes |= {"md/array_state": "clean", "md/level": level, "md/raid_disks": len(members)}
        for slot, member in enumerate(members):
            folder = f"md/dev-{member.name}"
            attributes |= {f"{folder}/slot": slot, f"{folder}/state": "in_sync"}
        return self.virtual(name, attributes=attributes, **options).stack_on(members)

    def dm(self, name, slaves, *, label="vg-data", kind="LVM", **options):
        attributes = {"dm/name": label, "dm/uuid": f"{kind}-{label}"}
        block = self.virtual(name, attributes=attributes, links=[f"mapper/{label}"], **options)
        return block.stack_on(slaves)

    def multipath(self, name, paths, *, label="mpatha"):
        return self.dm(name, paths, label=label, kind="mpath")

    def battery(self, *, discharging, name="BAT0", scope=None):
        """The host's battery and its charger; with scope="Device", that of a mouse."""
        folder = f"sys/class/power_supply/{name}"
        self.write(f"{folder}/type", "Battery")
        self.write(f"{folder}/status", "Discharging" if discharging else "Charging")
        if scope:
            self.write(f"{folder}/scope", scope)
        else:
            self.write("sys/class/power_supply/AC/type", "Mains")
            self.write("sys/class/power_supply/AC/online", int(not discharging))

    def mount(self, block, point, *, kind="ext4", options="rw", others=()):
        """`block` is a dataset's name for ZFS; `others` are the further devices of a btrfs."""
        source = block if kind == "zfs" else f"/dev/{block.name}"
        number = f"0:{self.next_number()}" if kind in ("btrfs", "zfs") else block.number
        if kind == "btrfs":
            for member in (block, *others):
                link(self.root / f"sys/fs/btrfs/{number}/devices/{member.name}", member.folder)
        elif kind != "zfs":
            (self.root / f"sys/fs/{kind}/{block.name}").mkdir(parents=True, exist_ok=True)
        point = str(point).replace(" ", "\\040")
        # As the unit's sandbox shows it: the mount is read-only whatever the filesystem is.
        line = f"30 20 {number} / {point} ro,relatime shared:1 - {kind} {source} {options}"
        self._append("proc/self/mountinfo", line)

    def swap(self, block):
        self._append("proc/swaps", f"{'/dev/' + block.name:40}partition\t8388604\t\t0\t\t-2")

    def process(self, command):
        self.write(f"proc/{self.next_number()}/comm", command)

    def _append(self, path, line):
        self.write(path, (self.root / path).read_text() + line)

    def remove_udev(self):
        shutil.rmtree(self.root / "run/udev")
        self.has_udev = False


def _names(name, serial, wwn):
    """A serial follows from the name unless given, and a WWN from the serial."""
    if serial is AUTO:
        serial = f"SN{name.upper()}"
    if wwn is AUTO:
        wwn = f"5000c500{zlib.crc32(os.fsencode(serial)):08x}" if serial else None
    return serial, wwn and wwn.removeprefix("0x")


def _described(bus, model, serial, wwn, place):
    """Return udev's properties and links."""
    plain = model.replace(" ", "_")
    udev = {"ID_BUS": bus, "ID_MODEL": plain, "ID_SERIAL_SHORT": serial, "ID_PATH": place}
    udev["ID_MODEL_ENC"] = f"{model:16}".replace(" ", "\\x20")
    udev["ID_WWN"] = udev["ID_WWN_WITH_EXTENSION"] = wwn and f"0x{wwn}"
    links = [f"disk/by-id/{bus}-{plain}_{serial}".replace("\n", "_")] if serial else []
    return udev, links + ([f"disk/by-id/wwn-0x{wwn}"] if wwn else [])
