"""What a test can do with the guest: run commands, copy files, plug disks, reboot."""

import compileall
import contextlib
import importlib.util
import io
import json
import os
import shutil
import tarfile
import tempfile
import textwrap
import uuid
from base64 import b64decode, b64encode
from dataclasses import dataclass
from pathlib import Path
from shlex import quote

from tests.drive.ata import wwn
from tests.drive.iscsi import serving
from tests.drive.scsi import Unit
from tests.rigs.needs import REPOSITORY
from tests.rigs.wait import wait_until
from tests.vm.machine import SERIALS, GuestError

BOOT_TIMEOUT_S = 400
COMMAND_TIMEOUT_S = 180
ANSWER_GRACE_S = 30
# The guest's shell fills in the version of its Python.
SOURCE_FOLDER = "/usr/local/lib/$(readlink /usr/bin/python3)/dist-packages"
SOURCE_COMMAND = "/usr/local/bin/scrubd"
LAUNCHER = "#!/usr/bin/python3\nfrom scrubd.cli.main import main\nraise SystemExit(main())\n"
# smartctl knows real bridges by their USB id, and must be told of QEMU's.
BRIDGES = '{ "USB: lab; ", "0x46f4:0x000[13]", "", "", "-d sat" },\n'


@dataclass(frozen=True)
class Result:
    """`stdout` and `stderr` are text; `os.fsencode` gives back the very bytes."""

    code: int
    stdout: str
    stderr: str

    def json(self):
        return json.loads(self.stdout)


class Guest:
    def __init__(self, machine):
        self._machine = machine
        self._wait_for_boot()

    def run(self, shell, check=True, timeout_s=COMMAND_TIMEOUT_S, stdin=b""):
        """Run `shell` (text or bytes) as root under `bash -eo pipefail`."""
        request = {
            "id": uuid.uuid4().hex,
            "shell": b64encode(os.fsencode(shell)).decode(),
            "stdin": b64encode(os.fsencode(stdin)).decode(),
            "timeout_s": timeout_s,
        }
        wait_s = timeout_s + ANSWER_GRACE_S
        with self._explaining_silence(repr(shell)):
            self._machine.agent.send(request, wait_s)
            answer = self._machine.agent.receive(lambda m: m["id"] == request["id"], wait_s)
        stdout, stderr = (os.fsdecode(b64decode(answer[name])) for name in ("out", "err"))
        code = answer["code"]
        if code is None or (check and code):
            ending = f"took over {timeout_s} s" if code is None else f"exited {code}"
            report = f"in the guest, this {ending}:\n{shell}\n{stdout[-4000:]}\n{stderr[-4000:]}"
            raise AssertionError(report.encode(errors="backslashreplace").decode())
        return Result(code, stdout, stderr)

    def python(self, script, **options):
        """Run a Python script, which can import scrubd."""
        return self.run("python3 -", stdin=textwrap.dedent(script), **options)

    def wait_until(self, shell, timeout_s=COMMAND_TIMEOUT_S):
        """Repeat `shell` inside the guest until it succeeds."""
        self.run(f"until {shell}\ndo sleep 0.3; done", timeout_s=timeout_s)

    def put(self, path, content, mode=0o644):
        """Write text or bytes to a file, making its folders."""
        self.run(f"install -D -m {mode:o} /dev/stdin {quote(str(path))}", stdin=content)

    def get(self, path):
        return os.fsencode(self.run(f"cat {quote(str(path))}").stdout)

    def reboot(self):
        self.run("systemd-run --on-active=1 --timer-property=AccuracySec=1ms systemctl reboot")
        with self._explaining_silence("a reboot"):
            self._machine.wait_for_reset(BOOT_TIMEOUT_S)
        self._wait_for_boot()

    def install_source(self):
        """Put the working tree's scrubd on the guest's PATH, in place of an earlier copy."""
        archive = io.BytesIO()
        pysmart = Path(importlib.util.find_spec("pySMART").origin).parent
        with tempfile.TemporaryDirectory() as stage, tarfile.open(None, "w", archive) as tar:
            for package in (REPOSITORY / "scrubd", pysmart):
                copy = Path(stage, package.name)
                shutil.copytree(package, copy, ignore=shutil.ignore_patterns("__pycache__"))
                # Compiling is far quicker here than under emulation.
                compileall.compile_dir(copy, quiet=2)
                tar.add(copy, package.name, filter=_in_whole_seconds)
        self.run(
            f"mkdir -p {SOURCE_FOLDER}; cd {SOURCE_FOLDER}; rm -rf scrubd pySMART; tar xo",
            stdin=archive.getvalue(),
        )
        self.put(SOURCE_COMMAND, LAUNCHER, 0o755)
        self.put(f"{SOURCE_COMMAND}-mend", LAUNCHER.replace("cli.main", "mend.main"), 0o755)

    def disk(self, serial):
        """Return the /dev name that the disk with this serial has now, waiting for it."""
        link = f"/dev/disk/by-id/*_{quote(serial)}"
        self.wait_until(f"compgen -G {quote(link)}")
        return self.run(f"readlink -e {link}").stdout.split()[0]

    def fixed_disks(self):
        """The /dev names of the disks that are always there, by "ata", "scsi" and "nvme"."""
        return {bus: self.disk(serial) for bus, serial in SERIALS.items()}

    def plug(self, file, serial, **properties):
        """Attach a host file as a SCSI disk, and return its /dev name.

        `properties` are those of QEMU's scsi-hd, such as physical_block_size=4096.
        """
        backing = {"driver": "file", "filename": str(file), "locking": "off"}
        node = {"driver": "raw", "node-name": serial, "file": backing, "cache": {"no-flush": True}}
        self._machine.command("blockdev-add", node)
        device = {"driver": "scsi-hd", "bus": "hba.0", "id": serial, "drive": serial}
        errors = {"rerror": "report", "werror": "report"}
        self._machine.command("device_add", {**device, **errors, "serial": serial, **properties})
        return self.disk(serial)

    def unplug(self, serial):
        """Pull the disk out, with no warning to the guest."""
        self._machine.command("device_del", {"id": serial})
        self.wait_until(f"! compgen -G {quote(f'/dev/disk/by-id/*_{serial}')}")
        self._drop_node(serial)

    @contextlib.contextmanager
    def plugged(self, file, serial, **properties):
        device = self.plug(file, serial, **properties)
        try:
            yield device
        finally:
            self.unplug(serial)

    @contextlib.contextmanager
    def plugged_into_usb(self, file, serial):
        backing = {"driver": "file", "filename": str(file), "locking": "off"}
        self._machine.command(
            "blockdev-add", {"driver": "raw", "node-name": serial, "file": backing}
        )
        names = {"id": serial, "drive": serial, "serial": serial}
        self._machine.command("device_add", {"driver": "usb-storage", "bus": "usb.0", **names})
        link = quote(f"/dev/disk/by-id/usb-*_{serial}-0:0")
        try:
            self.wait_until(f"compgen -G {link}")
            yield
        finally:
            self._machine.command("device_del", {"id": serial})
            self.wait_until(f"! compgen -G {link}")
            self._drop_node(serial)

    @contextlib.contextmanager
    def scripted(self, drive, bus):
        """Plug a scripted drive into "hba", "uas" or "bot". Yield its unit and its /dev name."""
        unit, name, command = Unit(drive), drive.serial, self._machine.command
        link = quote(f"/dev/disk/by-id/*_{name}" + ("" if bus == "hba" else "-0:0"))
        if bus == "hba" and drive.traits.vendor != "ATA":  # udev names a SAS drive by its WWN alone
            link = quote(f"/dev/disk/by-id/wwn*{wwn(drive).hex()}")
        disk = {"driver": "scsi-generic", "drive": name, "lun": 0}
        with serving(unit) as port, contextlib.ExitStack() as undo:
            target = {"portal": f"127.0.0.1:{port}", "target": f"iqn.2026-01.invalid:{name}"}
            node = {"driver": "iscsi", "transport": "tcp", "lun": 0, "node-name": name}
            command("blockdev-add", node | target)
            undo.callback(self._drop_node, name)
            if bus == "hba":
                command("device_add", disk | {"bus": "hba.0", "id": name})
            else:  # a bridge is shown to the guest once its disk is in
                drive.traits.vendor = "LABUSB"
                self.put("/etc/smart_drivedb.h", BRIDGES)
                self._add_bridge(bus, name)
                command("device_add", disk | {"bus": f"{name}.0", "scsi-id": 0})
                command("qom-set", {"path": name, "property": "attached", "value": True})
            undo.callback(self.wait_until, f"! compgen -G {link}")
            undo.callback(command, "device_del", {"id": name})
            self.wait_until(f"compgen -G {link}")
            yield (
                unit,
                self.run(f"udevadm settle; readlink -e $(compgen -G {link})").stdout.split()[0],
            )

    def _add_bridge(self, bus, name):
        """Left to choose a port, QEMU would give the last one to a hub that is too slow for UAS."""
        bridge = {"driver": f"usb-{bus}", "bus": "usb.0", "id": name, "serial": name}
        for port in "4321":
            with contextlib.suppress(GuestError):  # it is taken
                self._machine.command("device_add", bridge | {"port": port})
                return
        raise GuestError("all four USB ports are taken")

    def _drop_node(self, name):
        """QEMU frees a device some time after the guest has seen it go."""

        def dropped():
            with contextlib.suppress(GuestError):  # its device is still there
                self._machine.command("blockdev-del", {"node-name": name})
                return True

        wait_until(dropped, COMMAND_TIMEOUT_S, f"QEMU to let go of {name}")

    @contextlib.contextmanager
    def scsi_debug(self, size_mib=64, bad_sectors=None, **parameters):
        """Yield the /dev name of a scsi_debug disk whose `bad_sectors` (a range) fail to read."""
        if bad_sectors:
            parameters |= {
                "opts": 2,
                "medium_error_start": bad_sectors.start,
                "medium_error_count": len(bad_sectors),
            }
        words = " ".join(f"{name}={value}" for name, value in parameters.items())
        block = "/sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block"
        self.run(f"modprobe scsi_debug dev_size_mb={size_mib} {words}")
        try:
            self.wait_until(f"ls {block}/sd*")
            yield "/dev/" + self.run(f"udevadm settle; ls {block}").stdout.strip()
        finally:
            self.wait_until("modprobe -r scsi_debug")

    def _wait_for_boot(self):
        self.run("systemctl is-system-running --wait; udevadm settle", False, BOOT_TIMEOUT_S)

    @contextlib.contextmanager
    def _explaining_silence(self, what):
        try:
            yield
        except OSError as error:
            raise GuestError(
                f"no answer from the guest to {what} ({error}). Its console ends:\n"
                + self._machine.console_tail()
            ) from None


def _in_whole_seconds(member):
    """A .pyc records its source's time cut to seconds, and is stale if tar rounds it up."""
    member.mtime = int(member.mtime)
    return member
