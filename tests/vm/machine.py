"""The QEMU process: starting it, talking to it, stopping it."""

import contextlib
import json
import os
import socket
import subprocess
import time
from pathlib import Path

from tests.vm.image import DEFAULT_IMAGE, ensure_image

QEMU = "qemu-system-x86_64"
SERIALS = {"ata": "LABATA", "scsi": "LABSCSI", "nvme": "LABNVME"}
DISK_BYTES = 32 * 2**20
KVM_PROBE_S = 8
MONITOR_TIMEOUT_S = 60
# All but the console are for speed. With fixed addresses, QEMU translates a library only once.
KERNEL_OPTIONS = "console=ttyS0 mitigations=off cryptomgr.notests init_on_alloc=0 norandmaps"
BOOT_OPTIONS = "root=/dev/vda rw loglevel=5 systemd.show_status=error modprobe.blacklist=ip_tables"
# One core: on a busy host, two emulated ones spend their time waiting for each other.
BARE_MACHINE = "-M q35 -smp 1 -m 1536M -nodefaults -display none"


class GuestError(Exception):
    """The guest, or QEMU, does not answer or refuses."""


class Channel:
    """Lines of JSON over a Unix socket, as both QEMU's monitor and the agent speak."""

    def __init__(self, path):
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.connect(str(path))
        self._buffer = bytearray()

    def send(self, message, timeout_s):
        self._socket.settimeout(timeout_s)
        self._socket.sendall(f"\n{json.dumps(message)}\n".encode())

    def receive(self, wanted, timeout_s):
        """Return the first message that `wanted` accepts, and drop those before it."""
        deadline_s = time.monotonic() + timeout_s
        while True:
            while b"\n" not in self._buffer:
                self._socket.settimeout(max(0.001, deadline_s - time.monotonic()))
                if not (data := self._socket.recv(2**20)):
                    raise ConnectionError("QEMU has exited")
                self._buffer += data
            line, _, self._buffer = self._buffer.partition(b"\n")
            with contextlib.suppress(json.JSONDecodeError):
                if wanted(message := json.loads(line)):
                    return message

    def close(self):
        self._socket.close()


class Machine:
    """The QEMU whose sockets, console log and disks are in `folder`; started if there is none."""

    def __init__(self, folder, image_name=DEFAULT_IMAGE):
        self.folder = Path(folder)
        try:
            self._monitor = Channel(self.folder / "qmp")
        except (FileNotFoundError, ConnectionRefusedError):
            _start(self.folder, ensure_image(image_name))
            self._monitor = Channel(self.folder / "qmp")
        self.agent = Channel(self.folder / "agent")
        self.command("qmp_capabilities")

    def command(self, name, arguments=None):
        self._monitor.send({"execute": name, "arguments": arguments or {}}, MONITOR_TIMEOUT_S)
        answer = self._monitor.receive(lambda m: "return" in m or "error" in m, MONITOR_TIMEOUT_S)
        if "error" in answer:
            raise GuestError(f"QEMU refused {name}: {answer['error']['desc']}")
        return answer["return"]

    def wait_for_reset(self, timeout_s):
        self._monitor.receive(lambda message: message.get("event") == "RESET", timeout_s)

    def console_tail(self):
        lines = (self.folder / "console.log").read_text(errors="replace").splitlines()
        return "\n".join(lines[-40:])

    def stop(self):
        with contextlib.suppress(ConnectionError):
            self.command("quit")

    def close(self):
        self.agent.close()
        self._monitor.close()


def _start(folder, image):
    folder.mkdir(parents=True, exist_ok=True)
    words = [
        *(QEMU, *BARE_MACHINE.split(), *_accelerator(image), "-daemonize"),
        *("-pidfile", folder / "pid", "-serial", f"file:{folder}/console.log"),
        *("-qmp", f"unix:{folder}/qmp,server=on,wait=off"),
        *("-kernel", image / "vmlinuz", "-initrd", image / "initrd"),
        *("-append", f"{KERNEL_OPTIONS} {BOOT_OPTIONS}"),
        *("-fw_cfg", f"name=opt/agent,file={Path(__file__).with_name('agent.py')}"),
        *("-chardev", f"socket,id=agent,path={folder}/agent,server=on,wait=off"),
        *("-device", "virtio-serial-pci", "-device", "virtserialport,chardev=agent,nr=1"),
        *("-device", "virtio-rng-pci", "-device", "virtio-scsi-pci,id=hba"),
        *("-device", "qemu-xhci,id=usb"),
        *("-drive", f"file={image}/root.img,format=raw,if=virtio,snapshot=on"),
    ]
    for bus, driver in (("ata", "ide-hd"), ("scsi", "scsi-hd"), ("nvme", "nvme")):
        with open(folder / f"{bus}.img", "wb") as disk:
            disk.truncate(DISK_BYTES)
        words += ["-drive", f"file={disk.name},format=raw,if=none,id={bus},cache=unsafe"]
        words += ["-device", f"{driver},drive={bus},serial={SERIALS[bus]}"]
    started = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if started.returncode:
        raise GuestError(f"QEMU did not start: {started.stderr}")


def _accelerator(image):
    """KVM if it can run the kernel. Nested in another VM, /dev/kvm may open and still not work."""
    kvm = ["-accel", "kvm", "-cpu", "host"]
    verdict = image / "kvm-fails"
    if os.access("/dev/kvm", os.R_OK | os.W_OK) and not verdict.exists():
        probe = [QEMU, *BARE_MACHINE.split(), *kvm, "-no-reboot", "-serial", "stdio"]
        probe += ["-kernel", image / "vmlinuz", "-append", f"{KERNEL_OPTIONS} quiet panic=-1"]
        with contextlib.suppress(subprocess.TimeoutExpired):
            done = subprocess.run(probe, input=b"", capture_output=True, timeout=KVM_PROBE_S)
            if b"Unable to mount root" in done.stdout:  # As far as it can get with no disk.
                return kvm
        verdict.touch()
    return ["-accel", "tcg"]
