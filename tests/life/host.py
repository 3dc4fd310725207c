"""The machine of a life: one rig disk with a filesystem, scrubd's config, and its service."""

import contextlib
import json
import os
import subprocess
import tempfile
import time
import uuid
from pathlib import Path

import psutil
import yaml

from tests.life import product
from tests.life.filesystems import FILESYSTEMS
from tests.life.truth import MIB
from tests.rigs.daemon import free_port
from tests.rigs.disk import RigServer
from tests.rigs.filesystems import run
from tests.rigs.needs import need_tools
from tests.rigs.smartctl import FakeSmartctl
from tests.rigs.wait import wait_until

DISK_BYTES = 33 * MIB
FILESYSTEM_BYTES = 32 * MIB  # less, so that the disk can lose its last sectors
_BOOT_ID = "/proc/sys/kernel/random/boot_id"


class Host(contextlib.ExitStack):
    def set_up(self, filesystem, *, signatures, parity, smart, in_use, lazytime):
        temporary = tempfile.TemporaryDirectory(prefix="scrubd-", ignore_cleanup_errors=True)
        self.folder = Path(self.enter_context(temporary))
        self.top, self.backups, self.state, self.parity = folders = [
            self.folder / name for name in ("mnt", "backups", "state", "parity/disk.parity")
        ]
        for folder in (*folders[:3], self.parity.parent):
            folder.mkdir()
        self._mount_for_good("-t", "tmpfs", "-o", "size=8m,mode=700", "state", self.state)
        (self.folder / "boot_id").write_text(f"{uuid.uuid4()}\n")
        self._mount_for_good("--bind", self.folder / "boot_id", _BOOT_ID)
        self.in_use, self.lazytime = in_use, lazytime  # it is mostly mounted; with that option
        product.CRASHES.write_text("")
        product.clocks.wall_ahead_s, product.clocks.booted_s = 0, time.monotonic() - 60
        self.server = self.enter_context(RigServer())
        self.disk = self.server.add(DISK_BYTES, seed=None)
        self.neighbour = None  # a second disk, which nothing may write to
        self.names_swapped = False
        self.mounted = self.service = None  # "rw" or "ro"; its process
        self.env, self.port = dict(os.environ), free_port()
        self.policy = {"signatures": signatures, "give_up_after": 10_000, "idle_wait": "10ms"}
        self.policy["parity"] = parity
        if smart:
            self._add_smart()
        self.smart = smart
        self.configure()
        need_tools("rsync")
        self.filesystem = FILESYSTEMS[filesystem]
        self.filesystem.make(self.device, FILESYSTEM_BYTES)
        self.callback(self._shut_down)
        if lazytime:
            self._list_in_fstab()

    def _list_in_fstab(self):
        line = f"{self.disk.link} {self.top} {self.filesystem.mount_type} noauto,lazytime 0 0\n"
        (self.folder / "fstab").write_text(line)
        self._mount_for_good("--bind", self.folder / "fstab", "/etc/fstab")

    def _mount_for_good(self, *words):
        run("mount", *words)
        self.callback(run, "umount", "--lazy", words[-1])

    def _add_smart(self):
        smartctl = self.enter_context(FakeSmartctl())

        self.drive = smartctl.add(self.disk.link, size_bytes=DISK_BYTES)
        self.env |= smartctl.env
        self.policy["smart_type"] = "sat"

    def _shut_down(self):
        self.stop_service(kill=True)
        if self.mounted:
            run("umount", "--lazy", self.top)
        if self.names_swapped:
            self.swap_names()

    def configure(self, **policy):
        self.policy |= policy
        settings = {
            "discover": False,
            "state_dir": str(self.state),
            "socket": str(self.folder / "run" / "control.sock"),
            "host_speed": "off",
            "metrics": {"listen": f"127.0.0.1:{self.port}"},
            "on_event": ["/bin/sh", "-c", 'cat >> "$0"', str(self.folder / "events")],
            "policy": self.policy,
            "disks": [{"match": self.disk.link}],
        }
        if not self.policy["parity"]:  # which a release may not know
            settings["policy"] = {key: one for key, one in self.policy.items() if key != "parity"}
        (self.folder / "scrubd.yaml").write_text(yaml.safe_dump(settings))

    @property
    def plugged(self):
        return self.disk.loop is not None

    @property
    def device(self):
        return os.readlink(self.disk.link)

    @property
    def state_is_full(self):
        return (self.state / "filler").exists()

    def mount(self, mode="rw"):
        self.unmount()
        options = mode + ",lazytime" * self.lazytime
        run("mount", "-t", self.filesystem.mount_type, "-o", options, self.device, self.top)
        self.mounted = mode

    def unmount(self):
        if not self.mounted:
            return
        # The service may be looking for a file, and a FUSE filesystem lets go a moment later.
        argv = ["umount", self.top]
        wait_until(lambda: not subprocess.run(argv, capture_output=True).returncode, what="umount")
        self.mounted = None
        wait_until(self._is_let_go, what="the disk to be let go")

    def _is_let_go(self):
        with contextlib.suppress(OSError):
            os.close(os.open(self.device, os.O_RDONLY | os.O_EXCL))
            return True
        return False

    def flush(self):
        """Put all writes on the disk and forget them, so that later reads meet its faults."""
        if self.mounted == "rw":
            run("sync", "-f", self.top)
        for path in [*filter(Path.is_file, self.top.iterdir()), self.device]:
            descriptor = os.open(path, os.O_RDONLY)
            if self.mounted == "rw" and path == self.device:
                os.fsync(descriptor)  # ntfs-3g writes through the device's cache
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            os.close(descriptor)

    def unplug(self):
        self.unmount()
        if self.names_swapped:
            self.swap_names()
        self.disk.detach()

    def reboot(self):
        self.stop_service()
        self.unplug()
        (self.folder / "boot_id").write_text(f"{uuid.uuid4()}\n")
        product.clocks.booted_s = time.monotonic() - 60
        self.disk.attach()

    def swap_names(self):
        """Give the disk and its neighbour, a clone, each other's node in this namespace's /dev."""
        if not self.neighbour:
            self.neighbour = self.server.add(DISK_BYTES, seed=None)
            with open(self.neighbour.file, "r+b") as clone:
                clone.write(self.disk.peek(0, DISK_BYTES))
            self.neighbour.clear_log()
        ours, theirs = self.disk.path, self.neighbour.path
        for old, new in ((ours, "/dev/swapping"), (theirs, ours), ("/dev/swapping", theirs)):
            os.rename(old, new)
        self.names_swapped = not self.names_swapped
        os.unlink(self.disk.link)
        os.symlink(theirs if self.names_swapped else ours, self.disk.link)

    def start(self, *words, **options):
        config = ("-c", self.folder / "scrubd.yaml")
        return product.start(*words, *config, stdin=subprocess.DEVNULL, env=self.env, **options)

    def start_service(self):
        """Return once it answers, or has refused to start."""

        def answers():
            quiet = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
            status = self.start("scrubd", "status", "--json", **quiet).communicate()[0]
            return status and json.loads(status)["running"]

        with open(self.folder / "log", "ab") as log:
            self.service = self.start("scrubd", "run", stdout=log, stderr=log)
        socket = self.folder / "run" / "control.sock"
        wait_until(
            lambda: self.service.poll() is not None or (socket.exists() and answers()),
            what="the service to start",
        )
        if self.service.returncode is not None:
            self.service = None

    def stop_service(self, *, kill=False):
        service, self.service = self.service, None
        if service and kill:
            kill_with_children(service)
        elif service:
            service.terminate()
            service.wait(60)

    def read(self, name):
        """Return the service's "log", or the "events" that the hook has been given."""
        path = self.folder / name
        return path.read_text() if path.exists() else ""


def kill_with_children(process):
    """As a power cut does, or systemd. A program that has ended is left alone."""
    if process.poll() is not None:
        return
    children = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    for child in children:
        with contextlib.suppress(psutil.NoSuchProcess):
            child.kill()
    process.wait()
    wait_until(lambda: not any(map(_is_alive, children)), what="killed programs to end")


def _is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
    return False
