"""Runs the image with podman, and with no other grants than those of compose.yaml."""

import json
import os
import shlex
import subprocess
import uuid

import yaml

from tests.rigs.needs import REPOSITORY

# Debian's crun and systemd's cgroups do not work on every test machine, and these do.
PODMAN = ("podman", "--cgroup-manager", "cgroupfs", "--runtime", "runc")
IMAGE = "localhost/scrubd-test"
SERVICE = yaml.safe_load((REPOSITORY / "compose.yaml").read_text())["services"]["scrubd"]
# The image's own limits may be higher than this machine allows.
_LIMITS = ("--ulimit=nofile=1024:1024", "--ulimit=nproc=1024:1024")


def podman(*words, check=True):
    done = subprocess.run([*PODMAN, *map(str, words)], capture_output=True, text=True)
    assert not (check and done.returncode), f"{words}: {done.stdout}{done.stderr}"
    return done


def build():
    settings = {"ENGINE": shlex.join(PODMAN), "BUILDAH_ISOLATION": "chroot"}
    env = {"BASE": "bootstrap"} | os.environ | settings
    subprocess.run([REPOSITORY / "packaging/container/build", IMAGE], env=env, check=True)


def flags(devices, sources, port):
    """Return compose.yaml as options, with what its user would fill in.

    `devices` has the host's device for each name. `sources` has the host's side of each volume, or
    None to leave that out. A key of the file that is not known here fails the test.
    """

    def device(line):
        mode = line.split(":")[2]
        return [f"--device={path}:{name}:{mode}" for name, path in devices.items()]

    def volume(line):
        source, target, *mode = line.split(":")
        if not (own := sources[source]):
            return []
        return [f"--volume={':'.join(map(str, [own, own if target == source else target, *mode]))}"]

    def each(option):
        return lambda values: [f"--{option}={value}" for value in values]

    ways = {
        "image": lambda name: [],
        "container_name": lambda name: [],
        "restart": lambda policy: [],
        "pull_policy": lambda policy: [f"--pull={policy}"],
        "hostname": lambda name: [f"--hostname={name}"],
        "environment": lambda pairs: [f"--env={key}={value}" for key, value in pairs.items()],
        "stop_grace_period": lambda time: [f"--stop-timeout={time.removesuffix('s')}"],
        "devices": lambda lines: [flag for line in lines for flag in device(line)],
        "volumes": lambda lines: [flag for line in lines for flag in volume(line)],
        "ports": lambda lines: [
            f"--publish=127.0.0.1:{port}:{one.split(':')[-1]}" for one in lines
        ],
        # podman would add folders that can be written, and Docker does not.
        "read_only": lambda is_on: [f"--read-only={is_on}", "--read-only-tmpfs=false"],
        "tmpfs": each("tmpfs"),
        "security_opt": lambda lines: each("security-opt")(x.removesuffix(":true") for x in lines),
        "cap_drop": each("cap-drop"),
        "cap_add": each("cap-add"),
    }
    return [flag for key, value in SERVICE.items() for flag in ways[key](value)]


class Container:
    def __init__(self, options):
        self.name = f"scrubd-test-{uuid.uuid4().hex[:8]}"
        self._options = options

    def start(self):
        podman("run", "--detach", "--name", self.name, *_LIMITS, *self._options, IMAGE)

    def run(self, *argv):
        return podman("exec", self.name, *argv, check=False)

    def json(self, *words):
        return json.loads(self.run("scrubd", *words, "--json").stdout)

    def inspect(self):
        return json.loads(podman("inspect", self.name).stdout)[0]

    def is_healthy(self):
        return podman("healthcheck", "run", self.name, check=False).returncode == 0

    def log(self):
        return podman("logs", self.name, check=False).stderr

    def remove(self):
        podman("rm", "--force", "--time=0", self.name, check=False)
