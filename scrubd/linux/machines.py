"""The disks of this host's virtual machines: of those that run, and of Proxmox's and libvirt's."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple
from xml.etree import ElementTree

from scrubd.linux.block import block_at
from scrubd.linux.programs import Program, files_open_in
from scrubd.linux.sysfs import list_dir, read_text, system_path

_RUNNERS = (
    r"qemu-system.*|qemu-kvm|kvm|cloud-hypervis.*|firecracker|crosvm|VBoxHeadless|VirtualBoxVM"
)
_PROXMOX_VOLUME = re.compile(r"(snap_)?(?:vm|base)-([0-9]+)-(disk-[0-9]+|state-|cloudinit).*")
_PROXMOX_DISK = re.compile(r"(?m)^((?:scsi|virtio|sata|ide|efidisk|tpmstate)[0-9]+): *(\S+)")
_FORMATS = {".qcow2": "qcow2", ".vmdk": "vmdk", ".vdi": "vdi", ".vhd": "vpc", ".vhdx": "vhdx"}


class MachineDisk(NamedTuple):
    machine: str  # what a sentence calls it
    name: str | None = None  # in the machine's settings, such as scsi0
    format: str | None = None  # as QEMU calls it, if the settings or the name tell
    program: Program | None = None  # that runs the machine now
    is_seen: bool = True  # a system in the machine sees it as a disk, which a snapshot is not


class Machines:
    """It remembers what it has read, so keep none for long. It reads none of their disks."""

    def using(self, number: str | None, path: str | None, volume: str | None) -> MachineDisk | None:
        """Look for a device's number, for a file's path, or for LVM's GROUP/VOLUME."""
        found = self._set_up(number, path, volume)
        if running := self._running.get(number or path or ""):
            return found._replace(program=running.program) if found else running
        return found

    def _set_up(
        self, number: str | None, path: str | None, volume: str | None
    ) -> MachineDisk | None:
        keys = [number]
        if volume:
            mapped = "-".join(part.replace("-", "--") for part in volume.split("/"))
            keys += [f"/dev/{volume}", f"/dev/mapper/{mapped}"]
        name = os.path.basename(volume or path or "")
        for source, disk in self._sources:
            if source in keys or source == name:
                return disk
            # Only a likely path is followed, since that may wake a disk or hang on a server.
            if path and source.endswith(f"/{name}") and os.path.realpath(source) == path:
                return disk
        return _by_proxmox_name(name)

    @cached_property
    def _sources(self) -> list[tuple[str, MachineDisk]]:
        sources = [*_libvirt_disks(), *_proxmox_devices()]
        blocks = ((block_at(path), disk) for path, disk in sources if path.startswith("/dev/"))
        return sources + [(block.number, disk) for block, disk in blocks if block]

    @cached_property
    def _running(self) -> dict[str, MachineDisk]:
        return {
            key: MachineDisk(_title_of(program), None, _format_by_name(key), program)
            for program, keys in files_open_in(_RUNNERS)
            for key in keys
        }


def _format_by_name(path: str) -> str | None:
    return _FORMATS.get(os.path.splitext(path)[1])


def _title_of(program: Program) -> str:
    line = read_text(f"/proc/{program.pid}/cmdline") or ""
    named = re.search(r"\0--?name\0(?:guest=)?([^,\0]+)", line)
    return f"the virtual machine {named[1]}" if named else "a virtual machine"


def _libvirt_disks() -> Iterator[tuple[str, MachineDisk]]:
    """Yield each disk's path, or the bare name of a volume in one of libvirt's pools."""
    for folder in map(system_path, ("/run/libvirt/qemu", "/etc/libvirt/qemu")):
        for file in (name for name in list_dir(folder) if name.endswith(".xml")):
            with suppress(ElementTree.ParseError, ValueError):
                top = ElementTree.fromstring(read_text(f"{folder}/{file}") or "")
                machine = f"the virtual machine {top.findtext('.//name') or file[:-4]}"
                for disk in top.iterfind(".//devices/disk"):
                    yield from _libvirt_sources(machine, disk)


def _libvirt_sources(machine: str, disk: ElementTree.Element) -> Iterator[tuple[str, MachineDisk]]:
    """A file that the machine only reads is left out: the host's backup has it as it is."""
    said = {part.tag: part.attrib for part in disk}
    own = MachineDisk(
        machine, said.get("target", {}).get("dev"), said.get("driver", {}).get("type")
    )
    source = said.get("source", {})
    file = None if "readonly" in said else source.get("file") or source.get("volume")
    if path := source.get("dev") or file:
        yield path, own
    for base in disk.iterfind(".//backingStore/source[@dev]"):
        yield base.attrib["dev"], own._replace(format="base")  # its overlay may hide any place


def _proxmox_settings(number: str) -> tuple[str, list[tuple[str, str]]]:
    """Return a machine's title, and each of its disks with its source."""
    text = read_text(system_path(f"/etc/pve/qemu-server/{number}.conf")) or ""
    present = text.partition("\n[")[0]  # its snapshots follow
    named = re.search(r"(?m)^name: *(\S+)", present)
    disks = [
        (name, option.removeprefix("file="))
        for name, options in _PROXMOX_DISK.findall(present)
        for option in options.split(",")
        if "=" not in option.removeprefix("file=")
    ]
    return f"the virtual machine {number}" + (f" ({named[1]})" if named else ""), disks


def _proxmox_devices() -> Iterator[tuple[str, MachineDisk]]:
    for file in list_dir(system_path("/etc/pve/qemu-server")):
        machine, disks = _proxmox_settings(file.removesuffix(".conf"))
        for name, source in disks:
            if source.startswith("/"):
                yield source, MachineDisk(machine, name, _format_by_name(source) or "raw")


def _by_proxmox_name(volume: str) -> MachineDisk | None:
    """A container's volume has such a name too, but this host's own kernel mounts that."""
    if not (found := _PROXMOX_VOLUME.fullmatch(volume)):
        return None
    is_snapshot, number, kind = found.groups()
    if os.path.exists(system_path(f"/etc/pve/lxc/{number}.conf")):
        return None
    machine, disks = _proxmox_settings(number)
    names = [name for name, source in disks if re.split("[:/]", source)[-1] == volume]
    name = names[0] if len(names) == 1 else None
    is_hidden = is_snapshot or kind == "state-" or (name or "").startswith(("efidisk", "tpmstate"))
    return MachineDisk(machine, name, _format_by_name(volume) or "raw", is_seen=not is_hidden)
