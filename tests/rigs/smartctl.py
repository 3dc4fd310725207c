"""A stand-in for smartctl, for what no emulated drive does: sleep, heat up and decay.

drive = fake.add(disk.path, temperature=40)
drive.set(attributes={197: 8})
drive.calls(), drive.wakeups()
"""

import contextlib
import json
import os
import shutil
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

from tests.rigs import smartctl_program

WATCH_EVERY_S = 0.02
DEFAULTS = {
    "model": "RIG HDD",
    "serial": None,  # by default, one of its own
    "size_bytes": None,  # by default, that of its loop device, or else 4 TB
    "healthy": True,
    "power_on_hours": 20_000,  # None: not reported
    "temperature": 35,  # None: not reported
    # By id: a raw value, a raw string such as "16 (0 3)", (name, raw), or None to drop it.
    # `set` adds to these.
    "attributes": {5: 0, 187: 0, 197: 0, 198: 0},
    "self_test_lba": None,  # where the newest self-test failed
    "self_tests": [],  # those before it, newest first: (short or long, passed or aborted, hours)
    "farm_hours": None,  # what `-l farm` gives. With None, smartctl is 7.3 and refuses that.
    "self_test_lasts": False,  # a self-test runs until `end_self_test`, and does not end at once
    "erc_deciseconds": 70,  # 0: off; None: not supported
    # Or "standby", until the block device sees I/O or smartctl asks for data.
    "power": "active",
    "standby_after_s": None,  # the drive's own timer
    # What the bridge makes of -n: "works"; "wakes" (it answers, then spins up); "rejected"
    # (always SLEEP); "unsupported".
    "power_check": "works",
    "needs_type": False,  # a RAID volume: only members added with a `type` answer
    # Or "garbage", "empty", "huge", "endless" (prints for ever), "hang" (silent for ever).
    "mode": "report",
    "more_json": {},  # added to the report
    "output": None,  # printed in place of the report
    "exit_status": None,  # in place of the one that the report implies
    "delay_s": 0,
    "counted_as_read": False,  # as on some kernels: a report shows in the device's counters
}


class Call(NamedTuple):
    time_s: float  # as time.monotonic()
    argv: list[str]  # without the program's name
    drive: int | None
    woke: bool
    gave_data: bool
    pid: int


class FakeDrive:
    def __init__(self, fake, number, path, type):
        self._fake = fake
        self._number = number
        self._counters = None
        self.settings = DEFAULTS | {"serial": f"RIG{number:05}", "number": number}
        self.settings |= {"path": str(path), "type": type, "power_set_s": time.monotonic()}

    def set(self, **settings):
        """Change any of DEFAULTS, or `path`."""
        if unknown := settings.keys() - self.settings.keys():
            raise TypeError(f"no such settings: {unknown}")
        settings["attributes"] = self.settings["attributes"] | settings.get("attributes", {})
        with self._fake.lock:
            self.notice_io()
            if settings.keys() & {"power", "standby_after_s"}:
                settings["power_set_s"] = time.monotonic()
            self.settings |= settings
            self._fake.save()

    @property
    def asleep(self):
        with self._fake.lock:
            self.notice_io()
        return smartctl_program.is_asleep(self._fake.folder, self.settings)

    def end_self_test(self):
        Path(self._fake.folder, f"testing{self._number}").unlink()

    def calls(self):
        return [call for call in self._fake.calls() if call.drive == self._number]

    def wakeups(self):
        """Return the calls that spun the drive up."""
        return [call for call in self.calls() if call.woke]

    def notice_io(self):
        """I/O on the block device spins the drive up and restarts its timer."""
        name = os.path.basename(os.path.realpath(self.settings["path"]))
        with contextlib.suppress(OSError):
            counters = Path("/sys/class/block", name, "stat").read_text().split()[:8]
            if self._counters not in (None, counters):
                smartctl_program.mark_active(self._fake.folder, self.settings)
            self._counters = counters


class FakeSmartctl:
    """`folder` holds the program; `env` has a PATH that finds it first."""

    def __init__(self):
        self.folder = tempfile.mkdtemp(prefix="scrubd-smartctl-")
        self.env = {"PATH": self.folder + os.pathsep + os.environ.get("PATH", os.defpath)}
        self.lock = threading.Lock()
        self._drives = []
        self._closing = threading.Event()
        program = Path(self.folder, "smartctl")
        source = Path(smartctl_program.__file__).read_text()
        program.write_text(f"#!{os.path.realpath(sys.executable)} -IS\n{source}")
        program.chmod(0o755)
        Path(self.folder, "calls").touch()
        self.save()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    def add(self, path, type=None, **settings):
        """Put a drive at `path`; with a `type`, it answers only to that -d."""
        with self.lock:
            drive = FakeDrive(self, len(self._drives), path, type)
            self._drives.append(drive)
        drive.set(**settings)
        return drive

    def calls(self):
        lines = Path(self.folder, "calls").read_text().split("\n")[:-1]
        return [Call(*json.loads(line)) for line in lines]

    def clear_calls(self):
        Path(self.folder, "calls").write_text("")

    def save(self):
        drives = json.dumps([drive.settings for drive in self._drives], default=str)
        smartctl_program.replace_file(f"{self.folder}/drives", drives)

    def close(self):
        self._closing.set()
        self._watcher.join()
        # A program that hangs or prints for ever ends when its folder goes.
        shutil.rmtree(self.folder, ignore_errors=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _watch(self):
        while not self._closing.wait(WATCH_EVERY_S):
            with self.lock:
                for drive in self._drives:
                    drive.notice_io()
