"""Tells local physical disks from everything else that Linux presents as a block device."""

import os
import re

from scrubd.linux.block import Block, reach
from scrubd.linux.disk import Medium
from scrubd.linux.sysfs import read_bytes, read_text, system_path

_HYPERVISOR = "a cloud or hypervisor volume, whose reads may cost money and test no medium"
_NETWORK = "a network volume ({}); scrub its disks on the server"

_BY_NAME = (
    (r"loop[0-9]+", "a loop device"),
    (r"z?ram[0-9]+|pmem[0-9.]+s?", "memory, not a disk"),
    (r"zd[0-9]+", "a ZFS volume, which lies on other disks"),
    (r"dm-[0-9]+", "a device-mapper volume, which lies on other disks"),
    (r"md[0-9_].*", "an md array, which lies on other disks"),
    (r"(bcache|drbd)[0-9]+", "a stacked volume, which lies on other disks"),
    (r"sr[0-9]+", "an optical drive"),
    (r"fd[0-9]+", "a floppy drive"),
    (r"mmcblk[0-9]+(boot[0-9]|rpmb|gp[0-9])", "a reserved area of an eMMC chip"),
    (r"nbd[0-9]+", _NETWORK.format("NBD")),
    (r"rbd[0-9]+", _NETWORK.format("Ceph")),
    (r"etherd!.*", _NETWORK.format("ATA over Ethernet")),
    (r"x?vd[a-z]+", _HYPERVISOR),
)
_DRIVE_NAME = re.compile(r"sd[a-z]+|nvme[0-9]+n[0-9]+|mmcblk[0-9]+|cciss!c[0-9]+d[0-9]+")
_SCSI_DISK_TYPES = ("0", "20")  # plain and zoned. Synology calls these sata1, sas1 or usb1.

# A folder on the way to the disk gives the transport away.
_ISCSI = re.compile(r"/session[0-9]+/")
_FIBRE_CHANNEL = re.compile(r"/rport-[0-9]")
_LIBATA = re.compile(r"/ata[0-9]+/host[0-9]+/")
_SAS = re.compile(r"/end_device-[0-9]")

# Matched at the start of "vendor model". "Virtual Disk" alone will not do: it is also what some
# RAID controllers call a volume of local disks.
_VOLUME = re.compile(
    r"(ATA )?(Amazon |Google |nvme_card|Msft |Microsoft NVMe|Virtual HD|VMware|VBOX |ORCL-VBOX"
    r"|XENSRC |BHYVE |NUTANIX |Alibaba Cloud|ORACLE BlockVolume|(DO|HC|Linode) Volume|SCW "
    r"|AIX VDASD|LIO-ORG )",
    re.IGNORECASE,
)
# These clouds present their volumes as QEMU's own disks.
_CLOUD = re.compile(r"Akamai|DigitalOcean|Hetzner|Linode|OpenStack|Scaleway|UpCloud|Vultr")
# What QEMU makes up for a disk that was given no serial, as Proxmox and libvirt leave theirs.
_QEMU_SERIAL = re.compile(r"QM[0-9]{5}|drive-.*|libvirt-.*|")


def why_no_drive(block: Block) -> str | None:
    """Return what a whole device is instead, or None if it is a local physical disk."""
    for pattern, reason in _BY_NAME:
        if re.fullmatch(pattern, block.name):
            return reason
    if not _DRIVE_NAME.fullmatch(block.name) and block.text("device/type") not in _SCSI_DISK_TYPES:
        return "not a kind of disk that scrubd knows"
    if transport := _network_transport(block):
        return _NETWORK.format(transport)
    product = f"{block.text('device/vendor')} {block.text('device/model')}".strip()
    if _VOLUME.match(product) or ("QEMU" in product and (_in_cloud() or _is_nameless(block))):
        return _HYPERVISOR
    return None


def caches_under(block: Block) -> int:
    """Count the drives whose caches may answer its reads. Any SCSI disk is taken to have one."""
    return sum(
        why_no_drive(one) is None or os.path.isdir(f"{one.folder}/device/scsi_disk")
        for one in reach([block.whole], _next_below)
    )


def _next_below(block: Block) -> list[Block]:
    below = [slave.whole for slave in block.slaves]
    return below[:1] if block.is_multipath_map else below


def _network_transport(block: Block) -> str | None:
    if _ISCSI.search(block.folder):
        return "iSCSI"
    if _FIBRE_CHANNEL.search(block.folder):
        return "Fibre Channel"
    if is_nvme(block):
        transports = {path.text("device/transport") for path in block.nvme_paths or [block]}
        if transports & {"tcp", "rdma", "fc", "loop"}:
            return "NVMe over fabrics"
    return None


def _in_cloud() -> bool:
    return bool(_CLOUD.match(read_text(system_path("/sys/class/dmi/id/sys_vendor")) or ""))


def _is_nameless(block: Block) -> bool:
    """QEMU shows a real disk under its own model too. Guides have such a one keep its serial."""
    page = read_bytes(f"{block.folder}/device/vpd_pg80") or b""
    serials = os.fsdecode(page[4:]), block.text("device/serial"), block.udev_value("ID_SCSI_SERIAL")
    return not block.usb_dir and all(_QEMU_SERIAL.fullmatch(one.strip(" \0")) for one in serials)


def is_nvme(block: Block) -> bool:
    return block.name.startswith("nvme")


def is_ata(block: Block) -> bool:
    """Synology's kernel gives the drive's maker for the vendor."""
    return block.text("device/vendor") == "ATA" or bool(_LIBATA.search(block.folder))


def can_have_twin_paths(block: Block) -> bool:
    """Say whether the transport is one on which a disk can be cabled twice."""
    return any(pattern.search(block.folder) for pattern in (_SAS, _FIBRE_CHANNEL, _ISCSI))


def transport_of(drive: Block) -> str:
    """A SATA disk on a SAS controller is still a SATA disk."""
    if drive.usb_dir:
        return "usb"
    if is_nvme(drive):
        return "nvme"
    if drive.name.startswith("mmcblk"):
        return "mmc"
    return "sata" if is_ata(drive) else "sas" if _SAS.search(drive.folder) else "scsi"


def medium_of(drive: Block) -> Medium:
    # Most USB bridges call every disk rotational, while udev has asked the drive behind them.
    if drive.udev_value("ID_ATA_ROTATION_RATE_RPM") == "0":
        return "flash"
    return "flash" if drive.integer("queue/rotational") == 0 else "hdd"


def smart_type_of(drive: Block) -> str | None:
    """Return smartctl's -d. Its own detection sends commands that may wake the disk."""
    if is_nvme(drive):
        return "nvme"
    if drive.name.startswith("mmcblk"):
        return None
    if drive.usb_dir:
        return "auto"  # only smartctl's table of bridges knows
    return "sat" if is_ata(drive) else "scsi"
