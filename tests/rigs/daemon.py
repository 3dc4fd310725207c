"""A real `scrubd run` in a folder of its own, which never looks at the machine's disks."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import urllib.request
from pathlib import Path

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.rigs import forks
from tests.rigs.command import SCRUBD, scrubd
from tests.rigs.wait import wait_until

UNLIMITED = "1000GB/s"
# As fast as the disk goes, pass after pass.
FLAT_OUT = {
    "rate": dict.fromkeys(("young", "normal", "accelerated", "after_error"), UNLIMITED),
    "yearly_budget": "off",
}
# One pass and any acceleration as fast as the disk goes, and then a rest of hours.
ONE_PASS = {"first_pass": "1ms", "rate": {"accelerated": UNLIMITED}}

_HOOK = 'exec cat >> "$0"'


def free_port():
    """Reserve a port until this process ends: the kernel hands it to nobody else, even while
    its server is down, but a server that names it and sets SO_REUSEADDR can listen there."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port = holder.getsockname()[1]
    holder.detach()
    return port


def _entry(disk):
    if isinstance(disk, dict):
        return (
            disk | {"match": _entry(disk["match"])["match"]} if "match" in disk else {"match": disk}
        )
    return {"match": str(getattr(disk, "link", None) or getattr(disk, "path", disk))}


class Daemon:
    """`disks` are rig disks, loop devices, paths, or entries of `disks` with such a `match`.

    Other keywords are top-level keys of the config. Events go to a file, unless `on_event` is set.
    """

    def __init__(self, folder, *disks, policy=None, env=None, **settings):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.config_path = self.folder / "scrubd.yaml"
        self.state_dir = Path(settings.pop("state_dir", self.folder / "state"))
        self.socket_path = self.folder / "run" / "control.sock"
        self.port = free_port()
        self.env = env or {}
        self.process = None
        self.recording_hook = ["/bin/sh", "-c", _HOOK, str(self.folder / "events")]
        self.settings = {
            "discover": False,
            "state_dir": str(self.state_dir),
            "socket": str(self.socket_path),
            "host_speed": "off",
            "metrics": {"listen": f"127.0.0.1:{self.port}"},
            "on_event": self.recording_hook,
        }
        self.configure(disks=disks, policy=policy or {}, **settings)

    def configure(self, **settings):
        """Replace top-level keys in the file."""
        if "disks" in settings:
            settings["disks"] = [_entry(disk) for disk in settings["disks"]]
        self.settings |= settings
        assert not self.settings["discover"] or "SCRUBD_SYSTEM_ROOT" in {**os.environ, **self.env}
        self.config_path.write_text(yaml.safe_dump(self.settings))

    def start(self, wait=True, prefix=()):
        with open(self.folder / "log", "ab") as log:
            argv = [*prefix, *SCRUBD, "run", "-c", self.config_path]
            self.process = forks.start(argv, stderr=log, env=os.environ | self.env)
        if wait:
            self.wait(self._answers, "the daemon to start")
        return self

    def _answers(self):
        try:
            return self.ask("status")
        except (OSError, ValueError):
            return None

    def reload(self, **settings):
        """Change the file, send SIGHUP, and wait until the daemon has taken or refused it."""

        def reloads():
            return self.log().count("config reloaded") + self.log().count("was not reloaded")

        if settings:
            self.configure(**settings)
        before = reloads()
        self.process.send_signal(signal.SIGHUP)
        self.wait(lambda: reloads() > before, "the reload")

    def stop(self, number=signal.SIGTERM):
        """Return the exit code."""
        self.process.send_signal(number)
        return self.process.wait(60)

    def kill(self):
        self.stop(signal.SIGKILL)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.end()

    def end(self):
        """Kill it whatever it is doing. One that hangs in a read dies when the rig lets it go."""
        if self.process:
            self.process.kill()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(3)

    def ask(self, command, **arguments):
        """Talk to the control socket directly, which is far quicker than a command."""
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(60)
            connection.connect(str(self.socket_path))
            connection.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
            with connection.makefile("rb") as stream:
                return json.loads(stream.readline())

    def run(self, command, *arguments, **keywords):
        """Run a real command with this daemon's config."""
        env = self.env | keywords.pop("env", {})
        return scrubd(*command.split(), "-c", self.config_path, *arguments, env=env, **keywords)

    def disks(self):
        return self.ask("status")["disks"]

    def disk(self, which=None):
        """Return the status of the only disk, or of a rig disk, a path, an id or a serial."""
        name = which and str(getattr(which, "path", which))
        (disk,) = [d for d in self.disks() if name in (None, d["device"], d["id"], d["serial"])]
        return disk

    def errors(self, status=None):
        """Return the findings as (offset, length), all of them or those of one status."""
        errors = self.ask("errors")["errors"]
        return [
            (e["offset_bytes"], e["length_bytes"]) for e in errors if status in (None, e["status"])
        ]

    def wait(self, condition, what="", timeout_s=60):
        """As `wait_until`, but a failure shows the log, and a dead daemon fails at once."""

        def check():
            assert self.process.poll() is None, f"the daemon exited with {self.process.returncode}"
            return condition()

        try:
            return wait_until(check, timeout_s=timeout_s, what=what)
        except Exception as error:
            error.add_note(f"status: {self._answers()}\nlog:\n{self.log()[-4000:]}")
            raise

    def wait_for(self, which=None, timeout_s=60, **wanted):
        """Wait until a disk's status has these values, and return it. `passes` is a least count."""

        def reached():
            disk = self.disk(which)
            fits = (disk[k] >= v if k == "passes" else disk[k] == v for k, v in wanted.items())
            return disk if all(fits) else None

        return self.wait(reached, f"a disk with {wanted}", timeout_s)

    def log(self):
        return (self.folder / "log").read_text()

    def events(self, kind=None):
        """Return what `on_event` was given, one object for each call."""
        path = self.folder / "events"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [event for event in map(json.loads, lines) if kind in (None, event["event"])]

    def url(self, path):
        return f"http://127.0.0.1:{self.port}{path}"

    def get(self, path, **headers):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(
            urllib.request.Request(self.url(path), None, headers), timeout=60
        ) as reply:
            return reply.read().decode()

    def scrape(self):
        return self.get("/metrics")

    def metric(self, name, **labels):
        """Return the one sample with this name and these labels, or None."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.scrape())
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        assert len(values) <= 1, f"{name} {labels} names {len(values)} series"
        return values[0] if values else None
