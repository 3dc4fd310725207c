"""What a virtual machine uses is named with its offset there, and is not started on the host."""

import contextlib
import os
import re
import shutil
import struct
import subprocess
from pathlib import Path

import pytest

from scrubd.core.codec import decode, encode
from scrubd.core.ranges import Extent
from scrubd.core.sites import DamageSite
from scrubd.core.units import KIB, MIB
from scrubd.linux import machines
from scrubd.stack import users
from scrubd.stack.location import locate, locate_findings
from tests.rigs.command import scrubd
from tests.rigs.filesystems import EXT4, mounted, run

MARK = b"the sector of the photo".ljust(512, b".")
CLUSTER = 64 * KIB
STARTS = re.compile("cryptsetup|mdadm|lvchange|e2fsck|mount it|BACKUP")
DOMAIN = """<domain><name>web</name><devices><disk>
<driver name='qemu' type='{}'/><source {}='{}'/><target dev='vdb'/></disk></devices></domain>"""


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """Writes a file of libvirt or Proxmox."""
    monkeypatch.setattr(machines, "system_path", lambda path: f"{tmp_path}{path}")

    def write(path, text):
        (file := Path(f"{tmp_path}{path}")).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)

    return write


@pytest.fixture
def guest_disk(tmp_path):
    """The bytes of a disk with a partition, an ext4 and a photo."""
    (tmp_path / "files").mkdir()
    (tmp_path / "files/photo").write_bytes(os.urandom(8192) + MARK)
    (image := tmp_path / "guest").write_bytes(bytes(MIB))
    run(*EXT4, "-d", tmp_path / "files", tmp_path / "part", "4M")
    image.write_bytes(bytes(MIB) + (tmp_path / "part").read_bytes())
    run("sfdisk", "-q", image, stdin="label: dos\n1MiB,\n")
    return image


@contextlib.contextmanager
def running(tmp_path, path, program="qemu-system-x86_64", mode="r+b"):
    """A shell stands in for the program."""
    shutil.copy("/bin/sh", tmp_path / program)
    argv = [tmp_path / program, "-c", "read _", "-name", "guest=db,debug-threads=on"]
    with open(path, mode) as disk:
        process = subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=disk)
    with process:
        yield process


def at(device, offset):
    (location,) = locate(device, [Extent(offset, offset + 512)])
    assert decode(DamageSite, encode(location.site)) == location.site
    return location.to_json("DISK")


def assert_names_the_photo(place, guest_disk):
    assert place["command"] is None and not STARTS.search(place["summary"])
    assert place["guest"]["command"] in place["advice"]
    words = place["guest"]["command"].replace("GUEST_DISK", str(guest_disk)).split()
    assert "/photo" in scrubd(*words[1:]).stdout


def as_qcow2(raw):
    """Its clusters lie in the reverse order."""
    clusters = [raw[start : start + CLUSTER] for start in range(0, len(raw), CLUSTER)]
    header = struct.pack(">4sI12xIQ4xIQ", b"QFI\xfb", 2, 16, len(raw), 1, CLUSTER)
    starts = [(2 + len(clusters) - number) * CLUSTER for number in range(len(clusters))]
    tables = (b"".join(struct.pack(">Q", 1 << 63 | n) for n in t) for t in ([2 * CLUSTER], starts))
    return b"".join(part.ljust(CLUSTER, b"\0") for part in (header, *tables, *clusters[::-1]))


@pytest.mark.parametrize(("program", "machine"), [("kvm", "the virtual machine db"), ("x", None)])
def test_a_running_machine_is_named_with_the_command_to_run_in_it(
    plain_loop, guest_disk, tmp_path, program, machine
):
    device, content = plain_loop(5 * MIB).path, guest_disk.read_bytes()
    Path(device).write_bytes(content)
    with running(tmp_path, device, program) as process:
        place = at(device, content.index(MARK))
        shown = scrubd("locate", device, str(content.index(MARK))).stdout
    assert place["guest"]["machine"] == machine and f"(process {process.pid})" in place["advice"]
    assert f"in guest    {place['guest']['command']}\n" in shown
    assert_names_the_photo(place, guest_disk)


@pytest.mark.parametrize("sees_programs", [True, False], ids=["command", "service"])
@pytest.mark.parametrize("manager", ["libvirt", "proxmox"])
def test_nothing_of_a_stopped_machine_is_to_be_started(
    plain_loop, settings, monkeypatch, manager, sees_programs
):
    device = plain_loop(16 * MIB).path
    Path(device).write_bytes(b"LUKS\xba\xbe")
    assert "cryptsetup open" in at(device, 8 * MIB)["advice"]
    if manager == "libvirt":
        settings("/etc/libvirt/qemu/web.xml", DOMAIN.format("raw", "dev", device))
        settings("/etc/libvirt/qemu/broken.xml", "<domain>")
    else:
        settings("/etc/pve/qemu-server/100.conf", f"name: web\nscsi1: {device},size=16M\n")
    monkeypatch.setattr(users, "sees_all_programs", lambda: sees_programs)
    place = at(device, 8 * MIB)
    assert place["command"] is None and not STARTS.search(place["summary"])
    guest = place["guest"]
    assert "web" in guest["machine"] and guest["offset_bytes"] == 8 * MIB
    assert guest["disk"] == {"libvirt": "vdb", "proxmox": "scsi1"}[manager]


def test_a_file_of_a_stopped_machine_may_be_mended_from_the_host(plain_loop, guest_disk, settings):
    device, content = plain_loop(5 * MIB).path, guest_disk.read_bytes()
    Path(device).write_bytes(content)
    settings("/etc/libvirt/qemu/web.xml", DOMAIN.format("raw", "dev", device))
    assert at(device, content.index(MARK))["command"].startswith("scrubd-mend ")
    assert not STARTS.search(at(device, MIB + 1024)["summary"])  # its superblock


@pytest.mark.parametrize("name", ["vm-100-disk-0.raw", "vm-100-disk-0.qcow2", "libvirt", "running"])
def test_a_place_in_an_image_file_is_given_as_the_machine_sees_it(
    plain_loop, guest_disk, settings, tmp_path, name
):
    device, raw = plain_loop(32 * MIB).path, guest_disk.read_bytes()
    run(*EXT4, device)
    with mounted(device, tmp_path / "m") as folder, contextlib.ExitStack() as stack:
        (image := Path(folder, name)).write_bytes(raw if name.endswith("raw") else as_qcow2(raw))
        run("sync", "-f", folder)
        if name == "libvirt":
            settings("/etc/libvirt/qemu/web.xml", DOMAIN.format("qcow2", "file", image))
        elif name == "running":
            stack.enter_context(running(tmp_path, image))
        content = Path(device).read_bytes()
        place = at(device, content.index(MARK))
        assert (place["paths"], place["guest"]["offset_bytes"]) == ([str(image)], raw.index(MARK))
        assert_names_the_photo(place, guest_disk)
        if not name.endswith("raw"):
            header = at(device, content.index(b"QFI\xfb"))
            assert (header["guest"]["offset_bytes"], header["command"]) == (None, None)


def test_a_place_that_has_been_given_up_is_not_to_be_mended_again(plain_loop, settings):
    device = plain_loop(MIB).path
    settings("/etc/libvirt/qemu/web.xml", DOMAIN.format("raw", "dev", device))
    ((location,),) = locate_findings(device, [(Extent(512, 1024), "corrupt")], 60)
    assert location.next_step("sdb").advice.endswith("scrubd errors sdb --ack here")


def test_a_log_or_an_installer_of_a_running_machine_is_no_disk_of_it(tmp_path):
    for mode, is_disk in (("r+b", True), ("ab", False), ("rb", False)):
        (file := tmp_path / mode).touch()
        with running(tmp_path, file, mode=mode):
            assert bool(machines.Machines().using(None, str(file), None)) == is_disk


def test_proxmoxs_names_tell_a_machine_from_a_container_and_a_snapshot(settings):
    disks = "scsi0: local-lvm:vm-100-disk-0,size=4G\nefidisk0: local-lvm:vm-100-disk-1\n"
    settings("/etc/pve/qemu-server/100.conf", f"{disks}\n[old]\nsata0: local-lvm:vm-100-disk-0")
    settings("/etc/pve/lxc/101.conf", "rootfs: local-lvm:vm-101-disk-0")
    names = "vm-100-disk-0", "vm-100-disk-1", "snap_vm-100-disk-0_old", "vm-101-disk-0", "root"
    found = (machines.Machines().using(None, None, f"pve/{name}") for name in names)
    assert [disk and (disk.name, disk.is_seen) for disk in found] == [
        ("scsi0", True), ("efidisk0", False), (None, False), None, None,
    ]  # fmt: skip
